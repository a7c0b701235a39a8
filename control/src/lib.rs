//! The config and its store, the REST API, metrics and the status page.
