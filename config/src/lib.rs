//! Reads tcmesh's cache file and domain file.
