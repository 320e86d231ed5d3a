// An eighth of a round tablet, in mm: radius 4, thickness 3. To mesh it again: gmsh -3 tablet.geo
SetFactory("OpenCASCADE");

Cylinder(1) = {0, 0, 0, 0, 0, 1.5, 4, Pi / 2};

Physical Volume("tablet") = {1};
Physical Surface("band") = {1};
Physical Surface("face") = {2};

Mesh.MeshSizeMax = 0.6;
Mesh.ElementOrder = 2;
Mesh.Binary = 1;
