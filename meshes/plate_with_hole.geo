// A 2 x 1 plate with a hole, and a ring of other material round the hole.
//   gmsh -2 plate_with_hole.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {1, 0.5, 0, 0.35};
Disk(3) = {1, 0.5, 0, 0.2};
BooleanDifference(4) = { Surface{1}; Delete; }{ Surface{2}; };
BooleanDifference(5) = { Surface{2}; Delete; }{ Surface{3}; Delete; };
Coherence;
MeshSize{ PointsOf{ Surface{:}; } } = 0.06;

e = 1e-3;
Physical Surface("plate", 1) = {4};
Physical Surface("ring", 2) = {5};
Physical Curve("left", 3) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right", 4) = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};
Physical Curve("hole", 5) = Curve In BoundingBox{0.8 - e, 0.3 - e, -e, 1.2 + e, 0.7 + e, e};
