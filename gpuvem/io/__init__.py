"""Reading and writing meshes and solutions."""
