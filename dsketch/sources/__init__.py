"""Internal: paths and objects become lazy arrays and tables here, with all input checks."""
