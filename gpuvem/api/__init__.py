"""The functions that users call on one mesh, and the classes that they hold."""
