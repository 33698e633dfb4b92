//! Hosts as they are really configured: stacked devices, addresses off the link, rules and tables.

mod addresses;
mod devices;
mod frames;
mod generated;
mod probe;
mod route_queries;
mod routes;
mod sandboxes;
mod scenario;
mod site;
mod sysctls;
mod zones;
