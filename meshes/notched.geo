// A 1 mm square with a 0.5 mm edge notch at mid height. The notch is a slit of no width.
//   gmsh -2 notched.geo -o notched.msh
//   gmsh -2 notched.geo -setnumber fine 0.015 -setnumber coarse 0.1 -o notched_coarse.msh
DefineConstant[ fine = 0.004, coarse = 0.04 ];
Geometry.AutoCoherence = 0; // keeps the two faces of the notch apart

Point(1) = {0, 0, 0};   Point(2) = {1, 0, 0};     Point(3) = {1, 0.5, 0};
Point(4) = {1, 1, 0};   Point(5) = {0, 1, 0};
Point(6) = {0, 0.5, 0}; Point(7) = {0.5, 0.5, 0}; Point(8) = {0, 0.5, 0};
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Line(9) = {7, 3};
Curve Loop(1) = {1, 2, -9, 7, 8};
Curve Loop(2) = {9, 3, 4, 5, 6};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

// Fine cells in a band along the ligament.
Field[1] = Box;
Field[1].VIn = fine;  Field[1].VOut = coarse;  Field[1].Thickness = 0.15;
Field[1].XMin = 0.47; Field[1].XMax = 1;       Field[1].YMin = 0.475;  Field[1].YMax = 0.525;
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;

Physical Curve("bottom", 1) = {1};
Physical Curve("top", 2) = {4};
Physical Surface("specimen", 3) = {1, 2};
