// The mesh of burn.toml, in centimetres:  gmsh -2 -format msh22 burn.geo
long = 2; short = 1.2; skin = 5; fine = 0.12; coarse = 1;

Point(1) = {0, 0, 0, 2*fine};
Point(2) = {long, 0, 0, fine};    Point(3) = {0, short, 0, fine};
Point(4) = {skin, 0, 0, coarse};  Point(5) = {skin, skin, 0, coarse};  Point(6) = {0, skin, 0, coarse};

Line(1) = {1, 2};  Ellipse(2) = {2, 1, 2, 3};  Line(3) = {3, 1};
Line(4) = {2, 4};  Line(5) = {4, 5};  Line(6) = {5, 6};  Line(7) = {6, 3};
Curve Loop(1) = {1, 2, 3};         Plane Surface(1) = {1};
Curve Loop(2) = {4, 5, 6, 7, -2};  Plane Surface(2) = {2};

Physical Surface("wound", 1) = {1};
Physical Surface("skin", 2) = {2};
Physical Curve("long axis", 11) = {1, 4};
Physical Curve("short axis", 12) = {3, 7};
Physical Curve("edge", 13) = {5, 6};
