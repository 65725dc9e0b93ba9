// The source of notch.msh: gmsh -2 notch.geo
h = 0.16;
Point(1) = {0, 0, 0, h};      Point(2) = {2, 0, 0, h};      Point(3) = {2, 1, 0, h};
Point(4) = {1.45, 1, 0, h};   Point(5) = {1.3, 0.35, 0, h}; Point(6) = {1.15, 1, 0, h};
Point(7) = {0, 1, 0, h};
Point(8) = {0.25, 0.25, 0, h}; Point(9) = {0.95, 0.25, 0, h};
Point(10) = {0.95, 0.7, 0, h}; Point(11) = {0.25, 0.7, 0, h};
For i In {1:6}
  Line(i) = {i, i + 1};
EndFor
Line(7) = {7, 1};
Line(8) = {8, 9}; Line(9) = {9, 10}; Line(10) = {10, 11}; Line(11) = {11, 8};
Curve Loop(1) = {1:7};
Curve Loop(2) = {8:11};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};
Physical Curve("sink", 1) = {2};
Physical Curve("air", 2) = {1, 3:7};
Physical Surface("steel", 11) = {1};
Physical Surface("copper", 12) = {2};
