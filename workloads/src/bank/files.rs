//! A file for each account, guarded by `flock`. Locks are taken in order, so none deadlocks.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Ledger, OPENING_BALANCE, Transfer};
use crate::Result;

pub const ACCOUNTS: usize = 64;

pub struct Files {
    accounts: Vec<File>,
    locks: bool,
}

fn paths(folder: &Path) -> impl Iterator<Item = PathBuf> {
    (0..ACCOUNTS).map(|account| folder.join(format!("account-{account}")))
}

pub fn create(folder: &Path) -> Result<()> {
    Ok(paths(folder).try_for_each(|path| fs::write(path, OPENING_BALANCE.to_le_bytes()))?)
}

fn balance(account: &File) -> io::Result<i64> {
    let mut bytes = [0; 8];
    account.read_exact_at(&mut bytes, 0).map(|()| i64::from_le_bytes(bytes))
}

impl Files {
    pub fn open(folder: &Path, locks: bool) -> Result<Files> {
        let accounts = paths(folder).map(|path| File::options().read(true).write(true).open(path));
        Ok(Files { accounts: accounts.collect::<io::Result<_>>()?, locks })
    }

    fn holding<T>(
        &self,
        accounts: impl Iterator<Item = usize> + Clone,
        lock: fn(&File) -> io::Result<()>,
        work: impl FnOnce() -> io::Result<T>,
    ) -> Result<T> {
        let mut files = accounts.filter(|_| self.locks).map(|account| &self.accounts[account]);
        let result = files.clone().try_for_each(lock).and_then(|()| work());
        files.try_for_each(File::unlock)?;
        Ok(result?)
    }
}

impl Ledger for Files {
    fn transfer(&self, Transfer { from, to, amount }: Transfer) -> Result<()> {
        self.holding([from.min(to), from.max(to)].into_iter(), File::lock, || {
            [(from, -amount), (to, amount)].into_iter().try_for_each(|(account, change)| {
                let account = &self.accounts[account];
                account.write_all_at(&(balance(account)? + change).to_le_bytes(), 0)
            })
        })
    }

    fn balances(&self) -> Result<Vec<i64>> {
        self.holding(0..ACCOUNTS, File::lock_shared, || self.accounts.iter().map(balance).collect())
    }
}
