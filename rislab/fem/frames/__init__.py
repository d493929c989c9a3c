"""The fields of one point of the curve, as ParaView gets them."""
