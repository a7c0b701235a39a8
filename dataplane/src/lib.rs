//! Ports, links, workers and routes.
