// The source of bracket.msh: gmsh -3 -bin bracket.geo
// A wall bracket with a rib, two bolt holes and a bore in its shelf. Lengths are in millimetres.
SetFactory("OpenCASCADE");
Box(1) = {0, -30, -70, 12, 60, 80};
Box(2) = {0, -30, 0, 110, 60, 10};
Wedge(3) = {0, 0, 0, 60, 55, 10, 0};
Rotate {{1, 0, 0}, {0, 0, 0}, -Pi / 2} { Volume{3}; }
Translate {12, -5, 0} { Volume{3}; }
BooleanUnion(4) = { Volume{1}; Delete; }{ Volume{2, 3}; Delete; };
Cylinder(5) = {-1, -18, -50, 14, 0, 0, 5};
Cylinder(6) = {-1, 18, -50, 14, 0, 0, 5};
Cylinder(7) = {90, 0, -1, 0, 0, 12, 10};
BooleanDifference(8) = { Volume{4}; Delete; }{ Volume{5, 6, 7}; Delete; };

Physical Volume("aluminium", 10) = {8};
Physical Surface("wall", 1) = Surface In BoundingBox{-0.1, -31, -71, 0.1, 31, 11};
Physical Surface("shelf", 2) = Surface In BoundingBox{-1, -31, 9.9, 111, 31, 10.1};
Physical Surface("bore", 3) = Surface In BoundingBox{79, -11, -1, 101, 11, 11};
Mesh.MeshSizeMax = 3.05;
