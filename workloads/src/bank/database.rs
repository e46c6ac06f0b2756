//! The accounts as rows of a SQLite database, a few to a page. Large transfers also leave an
//! indexed receipt, so that pages are split, freed and reused.

use std::path::Path;

use super::{Ledger, OPENING_BALANCE, Transfer};
use crate::Result;
use crate::sqlite::{Connection, Rows};

pub const ACCOUNTS: usize = 256;
const FILE_NAME: &str = "bank.db";
const RECEIPT_ABOVE: i64 = 80;
const RECEIPTS_KEPT: u32 = 100;
/// Without one, a writer gives up its commit whenever another connection is merely looking.
const BUSY_TIMEOUT_MS: u32 = 500;

pub struct Database(Connection);

pub fn create(folder: &Path) -> Result<()> {
    Connection::open(&folder.join(FILE_NAME))?.run(&format!(
        "CREATE TABLE accounts(id INTEGER PRIMARY KEY, balance INTEGER, details BLOB);
         CREATE TABLE receipts(id INTEGER PRIMARY KEY, payer INTEGER, details BLOB);
         CREATE INDEX receipts_by_payer ON receipts(payer);
         WITH RECURSIVE ids(id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids LIMIT {ACCOUNTS})
         INSERT INTO accounts SELECT id, {OPENING_BALANCE}, zeroblob(900) FROM ids"
    ))?;
    Ok(())
}

impl Database {
    pub fn open(folder: &Path, locks: bool) -> Result<Database> {
        let path = folder.join(FILE_NAME);
        let connection = match locks {
            true => Connection::open(&path)?,
            false => Connection::open_without_locks(&path)?,
        };
        connection.run(&format!("PRAGMA busy_timeout = {BUSY_TIMEOUT_MS}"))?;
        Ok(Database(connection))
    }

    fn transact(&self, begin: &str, statements: &str) -> Result<Rows> {
        let result = self.0.run(&format!("{begin}; {statements}; COMMIT"));
        if self.0.is_in_transaction() {
            self.0.run("ROLLBACK")?;
        }
        result
    }
}

impl Ledger for Database {
    fn transfer(&self, Transfer { from, to, amount }: Transfer) -> Result<()> {
        let mut statements = format!(
            "UPDATE accounts SET balance = balance - {amount} WHERE id = {from};
             UPDATE accounts SET balance = balance + {amount} WHERE id = {to}"
        );
        if amount > RECEIPT_ABOVE {
            statements += &format!(
                "; INSERT INTO receipts(payer, details) VALUES({from}, zeroblob({from} * 20));
                 DELETE FROM receipts WHERE id <= last_insert_rowid() - {RECEIPTS_KEPT}"
            );
        }
        self.transact("BEGIN IMMEDIATE", &statements).map(drop)
    }

    fn balances(&self) -> Result<Vec<i64>> {
        let statements = "SELECT balance FROM accounts ORDER BY id; PRAGMA integrity_check";
        let values = self.transact("BEGIN", statements)?.concat();
        match values.split_last() {
            Some((verdict, balances)) if verdict == "ok" => {
                balances.iter().map(|balance| Ok(balance.parse()?)).collect()
            }
            _ => Err(format!("integrity_check failed: {:?}", values.last()).into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[ignore = "needs the system's SQLite"]
    fn an_audit_sees_transfers_and_fails_on_a_damaged_index() {
        let folder = tempfile::tempdir().unwrap();
        create(folder.path()).unwrap();
        let open = || Database::open(folder.path(), true).unwrap();
        open().transfer(Transfer { from: 2, to: 0, amount: 90 }).unwrap();
        assert_eq!(open().balances().unwrap()[..3], [1090, 1000, 910]);

        let damage = "PRAGMA writable_schema = ON; UPDATE sqlite_master
             SET sql = replace(sql, '(payer)', '(details)') WHERE type = 'index'";
        open().0.run(damage).unwrap();
        let error = open().balances().unwrap_err().to_string();
        assert!(error.starts_with("integrity_check failed"), "{error}");
    }
}
