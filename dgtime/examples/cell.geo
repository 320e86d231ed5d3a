// A cell's outline and its nucleus, in µm. To mesh it again: gmsh -2 cell.geo
SetFactory("OpenCASCADE");

xs[] = {14, 10, 7, 1, -5, -11, -13, -10, -5, 1, 7, 11};
ys[] = {1, 4.5, 9, 8, 8.5, 7, 1, -4, -8, -7, -7.5, -3};
For i In {0:11}
  Point(i + 1) = {xs[i], ys[i], 0};
EndFor
Spline(1) = {1:12, 1};
Ellipse(2) = {-4.5, 1, 0, 4, 3};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

Physical Surface("cytoplasm") = {1};
Physical Surface("nucleus") = {2};
Physical Curve("membrane") = {1};

// Finer cells around the bleached spot.
Field[1] = MathEval;
Field[1].F = "Min(1.4, 0.5 + 0.025*((x - 5)^2 + y^2))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
Mesh.ElementOrder = 2;
Mesh.Binary = 1;
