//! A Plugyard plugin. Try `plugyard start`, and in another terminal
//! `plugyard call <id> greet '["Ferris"]'`. Then change the greeting and save.

use plugyard_api::prelude::*;
use serde::{Deserialize, Serialize};

/// Move this to a contract crate when another plugin is to call it.
#[service]
trait Greet {
    fn greet(&mut self, name: &str) -> String;
}

#[derive(Default, Serialize, Deserialize)]
struct Greeter {
    greetings: u64,
}

// `keep_state` carries the struct across reloads.
#[plugin(provides(Greet), keep_state)]
impl Feature for Greeter {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        log::info!("{} is set up", cx.id());
        Ok(Self::default())
    }
}

impl Greet for Greeter {
    fn greet(&mut self, name: &str) -> String {
        self.greetings += 1;
        format!("Hello, {name}! That makes {}.", self.greetings)
    }
}

#[cfg(test)]
mod tests {
    use plugyard::testing::Kit;

    use super::*;

    #[test]
    fn the_count_survives_a_reload() -> Result {
        let mut test = Kit::<Greeter>::new().start()?;
        let greeter = test.service::<dyn Greet>()?;
        greeter.greet("Ferris")?;
        test.reload(env!("CARGO_PKG_NAME"))?;
        assert!(greeter.greet("Ferris")?.ends_with("2."));
        Ok(())
    }
}
