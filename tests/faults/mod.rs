//! Failing devices, dying processes, several nodes and too much load.

mod checker;
mod crashes;
mod devices;
mod injection;
mod nodes;
mod overload;

use muhar_bench::load::{Account, Driver};
use muhar_protocol::Pin;

use crate::harness::{Demo, PIN};

fn driver(demo: &Demo) -> (Driver, Vec<Account>, Pin) {
    let accounts = serde_json::from_value(demo.json["users"].clone()).unwrap();
    (
        Driver::new(demo.folder.path(), &demo.url).unwrap(),
        accounts,
        PIN.parse().unwrap(),
    )
}
