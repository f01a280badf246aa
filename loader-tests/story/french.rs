//! A plugin that is built against the latest contract, and that calls the program.

use notes_contract::*;
use plugyard_api::prelude::*;

struct Translator(DictionaryClient);

#[plugin(requires(notes = "^0.1"))]
impl Feature for Translator {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        let translate = Handler::new(cx, "translate", |this: &mut Self, _, note: Note| {
            Ok(note.title.unwrap_or_default() + &this.0.translate(&note.text)?)
        })?;
        COMMANDS.insert(cx, "french".to_owned(), translate)?;
        Ok(Self(cx.service::<dyn Dictionary>()?))
    }
}
