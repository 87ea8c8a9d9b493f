//! Raw bindings to the installed DPDK and to the C shim in `shim/`, whose header documents them.
#![allow(non_camel_case_types, non_upper_case_globals, reason = "the names are those of C")]
#![allow(missing_docs, reason = "bindgen generates every item")]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
