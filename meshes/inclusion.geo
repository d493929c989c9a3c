// A unit cube with a spherical inclusion.
//   gmsh -3 inclusion.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Sphere(2) = {0.5, 0.5, 0.5, 0.3};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; };
Coherence;
MeshSize{ PointsOf{ Volume{:}; } } = 0.1;

e = 1e-3;
Physical Volume("matrix", 1) = {3};
Physical Volume("inclusion", 2) = {2};
Physical Surface("base", 3) = Surface In BoundingBox{-e, -e, -e, 1 + e, 1 + e, e};
