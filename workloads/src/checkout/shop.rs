//! The shop's files, the three steps that change them, and the check that they agree.

use std::collections::BTreeSet;
use std::path::Path;
use std::{fs, process};

use nix::sys::signal::{Signal, raise};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::scenario::{all_records, append};

/// A step's status when there is too little stock or money.
pub const DECLINED: i32 = 3;
const ITEMS: u32 = 20;
const CUSTOMERS: u32 = 50;
const MOST_UNITS: u32 = 3;
const PRICE: u32 = 10;

/// What each item and each account starts with.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Shop {
    units: u32,
    money: u32,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Cart {
    id: u32,
    customer: u32,
    item: u32,
    units: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    Stock,
    Payment,
    Order,
}

#[derive(Serialize, Deserialize)]
pub struct Books {
    stock: Vec<u32>,
    accounts: Vec<u32>,
    orders: Vec<Cart>,
    /// What the first two steps leave for the third, which removes it.
    slips: Vec<Cart>,
}

impl Shop {
    /// Some run out towards the end.
    pub fn for_checkouts(count: u32) -> Shop {
        let share = |among: u32| (count * 3 / 2 / among).max(MOST_UNITS);
        Shop { units: share(ITEMS), money: share(CUSTOMERS) * PRICE }
    }

    pub fn cart(self, id: u32, random: &mut fastrand::Rng) -> Cart {
        let (customer, item) = (random.u32(..CUSTOMERS), random.u32(..ITEMS));
        Cart { id, customer, item, units: random.u32(1..=MOST_UNITS) }
    }

    pub fn found(self, mount: &Path) -> Result<()> {
        for folder in ["stock", "accounts", "orders", "slips"] {
            fs::create_dir(mount.join(folder))?;
        }
        for (folder, count, amount) in
            [("stock", ITEMS, self.units), ("accounts", CUSTOMERS, self.money)]
        {
            for index in 0..count {
                fs::write(mount.join(format!("{folder}/{index}")), amount.to_string())?;
            }
        }
        Ok(())
    }

    pub fn books(self, mount: &Path) -> Result<Books> {
        let amounts = |folder: &str, count: u32| -> Result<Vec<u32>> {
            (0..count).map(|index| amount(&mount.join(format!("{folder}/{index}")))).collect()
        };
        Ok(Books {
            stock: amounts("stock", ITEMS)?,
            accounts: amounts("accounts", CUSTOMERS)?,
            orders: all_records(&mount.join("orders"))?,
            slips: all_records(&mount.join("slips"))?,
        })
    }
}

fn amount(path: &Path) -> Result<u32> {
    Ok(fs::read_to_string(path)?.parse()?)
}

impl Step {
    pub fn run(self, mount: &Path, cart: Cart, dies: bool) -> Result<()> {
        let slip = |step: Step| mount.join(format!("slips/{}-{step:?}", cart.id));
        let take = |path: String, wanted: u32| {
            // Before it knows, so that a step which is declined has written too.
            append(&slip(self), &cart)?;
            let path = mount.join(path);
            let Some(left) = amount(&path)?.checked_sub(wanted) else { process::exit(DECLINED) };
            Result::Ok(fs::write(path, left.to_string())?)
        };
        match self {
            Step::Stock => take(format!("stock/{}", cart.item), cart.units)?,
            Step::Payment => take(format!("accounts/{}", cart.customer), cart.units * PRICE)?,
            Step::Order => {
                fs::remove_file(slip(Step::Stock))?;
                fs::remove_file(slip(Step::Payment))?;
                append(&mount.join(format!("orders/{}", cart.customer)), &cart)?;
            }
        }
        if dies {
            raise(Signal::SIGKILL)?;
        }
        Ok(())
    }
}

impl Books {
    /// Returns the checkouts that have an order.
    pub fn check(&self, shop: Shop) -> Result<BTreeSet<u32>> {
        if let Some(cart) = self.slips.first() {
            return Err(format!("part of checkout {} is visible", cart.id).into());
        }
        let (mut stock, mut accounts) = (self.stock.clone(), self.accounts.clone());
        let mut ordered = BTreeSet::new();
        for cart in &self.orders {
            if !ordered.insert(cart.id) {
                return Err(format!("checkout {} has two orders", cart.id).into());
            }
            *stock.get_mut(cart.item as usize).ok_or("an order is for no item")? += cart.units;
            *accounts.get_mut(cart.customer as usize).ok_or("an order is by nobody")? +=
                cart.units * PRICE;
        }
        for (what, totals, opening) in
            [("item", stock, shop.units), ("account", accounts, shop.money)]
        {
            if let Some((index, total)) = totals.iter().enumerate().find(|(_, it)| **it != opening)
            {
                let sum = format!("{what} {index} and its orders add up to {total}");
                return Err(format!("{sum}, not {opening}").into());
            }
        }
        Ok(ordered)
    }
}

pub fn check_orders(committed: &BTreeSet<u32>, ordered: &BTreeSet<u32>) -> Result<()> {
    match committed.symmetric_difference(ordered).next() {
        Some(id) if committed.contains(id) => {
            Err(format!("checkout {id} committed, but has no order").into())
        }
        Some(id) => Err(format!("checkout {id} has an order, but did not commit").into()),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CART: Cart = Cart { id: 7, customer: 0, item: 0, units: 2 };

    fn verdict(spoil: impl FnOnce(&mut Books)) -> String {
        let mut books =
            Books { stock: vec![3], accounts: vec![30], orders: vec![CART], slips: Vec::new() };
        spoil(&mut books);
        let result = books.check(Shop { units: 5, money: 50 });
        result.map_or_else(|error| error.to_string(), |ordered| format!("{ordered:?}"))
    }

    #[test]
    fn a_missing_or_repeated_step_is_noticed() {
        assert_eq!(verdict(|_| ()), "{7}");
        assert_eq!(verdict(|it| it.orders.clear()), "item 0 and its orders add up to 3, not 5");
        assert_eq!(verdict(|it| it.stock[0] = 1), "item 0 and its orders add up to 3, not 5");
        assert!(verdict(|it| it.accounts[0] = 50).starts_with("account 0 and its orders"));
        assert_eq!(verdict(|it| it.orders.push(CART)), "checkout 7 has two orders");
        assert_eq!(verdict(|it| it.slips.push(CART)), "part of checkout 7 is visible");
    }

    #[test]
    fn a_whole_checkout_that_was_lost_or_not_committed_is_noticed() {
        let (one, none) = (BTreeSet::from([7]), BTreeSet::new());
        assert!(check_orders(&one, &one).is_ok());
        assert!(check_orders(&one, &none).unwrap_err().to_string().contains("has no order"));
        assert!(check_orders(&none, &one).unwrap_err().to_string().contains("did not commit"));
    }
}
