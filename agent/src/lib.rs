//! The daemon that joins a node's segment to the mesh.
