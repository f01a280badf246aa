//! A key-value store on SQLite, as a reusable service.

#![forbid(unsafe_code)]

use std::path::{Path, PathBuf};

use plugyard_api::prelude::*;
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};
use store_contract::Store;

/// Kept in the database as its `user_version`.
const FORMAT: u32 = 1;

const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS entries (
    table_name TEXT NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (table_name, key)
) WITHOUT ROWID";

#[derive(Serialize, Deserialize)]
struct Config {
    /// Relative to the host's working directory. `:memory:` lasts until this plugin is reloaded.
    path: PathBuf,
}

impl Default for Config {
    fn default() -> Self {
        Self { path: "store.db".into() }
    }
}

struct Sqlite(Connection);

#[plugin(tier = service, provides(Store), config = Config)]
impl Feature for Sqlite {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        let path = &cx.config().path;
        Ok(Self(open(path).map_err(|error| format!("cannot open {path:?}: {error}"))?))
    }
}

fn open(path: &Path) -> Result<Connection> {
    // SQLite would take it for a temporary database, and every link would be lost at exit.
    if path.as_os_str().is_empty() {
        return Err(
            "`store.path` is empty\nhelp: name a file, or `:memory:` to keep nothing".into()
        );
    }
    let connection = Connection::open(path)?;
    let format: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    if format > FORMAT {
        return Err(format!("it has format {format}, and this build reads format {FORMAT}").into());
    }
    connection.pragma_update(None, "journal_mode", "WAL")?;
    connection.execute(SCHEMA, [])?;
    connection.pragma_update(None, "user_version", FORMAT)?;
    Ok(connection)
}

impl Store for Sqlite {
    fn get(&self, table: &str, key: &str) -> Result<Option<String>> {
        let sql = "SELECT value FROM entries WHERE table_name = ? AND key = ?";
        Ok(self.0.prepare_cached(sql)?.query_row([table, key], |row| row.get(0)).optional()?)
    }

    fn insert(&mut self, table: &str, key: &str, value: &str) -> Result<bool> {
        let sql = "INSERT OR IGNORE INTO entries VALUES (?, ?, ?)";
        Ok(self.0.prepare_cached(sql)?.execute([table, key, value])? == 1)
    }
}

#[cfg(test)]
mod tests {
    use plugyard::testing::Kit;

    use super::*;

    #[test]
    fn an_empty_path_is_refused() {
        let refusal = Kit::<Sqlite>::new().set("path", "").start().err();
        assert!(refusal.is_some_and(|error| error.to_string().contains("`store.path` is empty")));
    }

    #[test]
    fn values_outlast_the_host_and_a_newer_database_is_left_alone() -> Result {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("test.db");
        let start = || Kit::<Sqlite>::new().set("path", &path).start();
        let key = "'; DROP TABLE entries; --";
        assert!(start()?.service::<dyn Store>()?.insert("a", key, "first")?);

        let mut test = start()?;
        let store = test.service::<dyn Store>()?;
        assert!(!store.insert("a", key, "second")?);
        assert_eq!((store.get("a", key)?, store.get("b", key)?), (Some("first".to_owned()), None));

        test.with_feature(|sqlite, _| sqlite.0.pragma_update(None, "user_version", 2))?;
        assert!(start().err().is_some_and(|error| error.to_string().contains("it has format 2")));
        Ok(())
    }
}
