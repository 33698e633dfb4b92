//! Internal to Shunt.
