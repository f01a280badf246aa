use plugyard_api::prelude::*;

#[events]
trait ReturnsAValue {
    fn on_asked(&mut self) -> u32;
}

#[events]
trait HasNoReceiver {
    fn on_alone(count: u32);
}

#[events]
trait TakesMutably {
    fn on_edit(&mut self, text: &mut String);
}

#[events]
trait CxComesLate {
    fn on_late(&mut self, count: u32, cx: &Cx);
}

#[service]
trait ReturnsABorrow {
    fn name(&self) -> &str;
}

#[service]
trait IsGeneric {
    fn get<T>(&self) -> T;
}

fn main() {}
