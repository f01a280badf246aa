//! A plugin that is built against the first version of the contract.

use notes_contract::*;
use plugyard_api::prelude::*;

struct Count;

#[plugin(requires(notes = "^0.1"), emits(Progress))]
impl Feature for Count {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        let count = Handler::new(cx, "count", |_: &mut Self, cx, note: Note| {
            assert!(!note.text.is_empty());
            cx.dispatch_on_done("wc")?;
            Ok(note.text.len().to_string())
        })?;
        COMMANDS.insert(cx, "wc".to_owned(), count)?;
        CLEAN.handle(cx, |_: &mut Self, _, text| Ok(text.trim().to_owned()))?;
        Ok(Self)
    }
}

#[test]
fn it_counts_in_a_stand_in_for_the_program() -> Result {
    let test = plugyard::testing::Kit::<Count>::new().program(include_str!("../notes.json")).start()?;
    let note = Note { text: CLEAN.waterfall(test.cx(), &" abc ".to_owned())? };
    assert_eq!(COMMANDS.entries(test.cx())?[0].1.call(test.cx(), &note)?, "3");
    Ok(())
}
