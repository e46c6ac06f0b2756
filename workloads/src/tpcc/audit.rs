//! TPC-C's twelve consistency conditions, and one for stock. Those that span warehouses are checked
//! as sums over all files, so that half a remote transaction shows.

use std::collections::BTreeMap;

use super::population::{CUSTOMERS, DELIVERED, DISTRICTS, FIRST_PAYMENT_CENTS};
use super::transactions::number;
use super::{Company, Tally};
use crate::Result;
use crate::sqlite::Connection;

/// Each finds the rows that break a condition.
const FAULTS: [(u32, &str); 10] = [
    (1, "warehouse x WHERE ytd IS NOT (SELECT sum(ytd) FROM district WHERE w = x.w)"),
    (
        2,
        "district x WHERE next_o - 1 IS NOT (SELECT max(o) FROM orders WHERE w = x.w AND d = x.d)
         OR next_o - 1 != (SELECT max(o) FROM new_order WHERE w = x.w AND d = x.d)",
    ),
    (3, "(SELECT 1 FROM new_order GROUP BY w, d HAVING max(o) - min(o) + 1 != count(*))"),
    (
        4,
        "district x WHERE (SELECT sum(lines) FROM orders WHERE w = x.w AND d = x.d)
         IS NOT (SELECT count(*) FROM order_line WHERE w = x.w AND d = x.d)",
    ),
    (5, "orders LEFT JOIN new_order n USING(w, d, o) WHERE (carrier IS NULL) = (n.o IS NULL)"),
    (
        6,
        "orders x
         WHERE lines != (SELECT count(*) FROM order_line WHERE w = x.w AND d = x.d AND o = x.o)",
    ),
    (7, "order_line JOIN orders USING(w, d, o) WHERE (delivered IS NULL) != (carrier IS NULL)"),
    (
        8,
        "warehouse LEFT JOIN (SELECT w, sum(amount) paid FROM history GROUP BY w) USING(w)
         WHERE ytd IS NOT paid",
    ),
    (
        9,
        "district LEFT JOIN (SELECT w, d, sum(amount) paid FROM history GROUP BY w, d) USING(w, d)
         WHERE ytd IS NOT paid",
    ),
    (
        12,
        "customer x WHERE balance + ytd != (SELECT total(amount)
          FROM orders r CROSS JOIN order_line USING(w, d, o)
          WHERE r.w = x.w AND r.d = x.d AND c = x.c AND delivered IS NOT NULL)",
    ),
];

/// Returns what the database says has happened since the loading.
pub fn check(company: &Company) -> Result<Tally> {
    // With condition 12, a customer's payments matching the history is condition 10.
    let ledger = format!(
        "SELECT printf('10, for customer %d.%d.%d', w, d, c), ytd FROM customer;
         SELECT printf('10, for customer %d.%d.%d', c_w, c_d, c), -sum(amount) FROM history
             GROUP BY c_w, c_d, c;
         SELECT printf('11, for district %d.%d', w, d), count(*) - {DELIVERED} FROM orders
             GROUP BY w, d;
         SELECT printf('11, for district %d.%d', w, d), -count(*) FROM new_order GROUP BY w, d;
         SELECT printf('11, for district %d.%d', w, d), -sum(deliveries) FROM customer
             GROUP BY w, d;
         SELECT 'on the stock of warehouse ' || w, sum(ytd) FROM stock GROUP BY w;
         SELECT 'on the stock of warehouse ' || supply_w, -sum(quantity) FROM order_line
             WHERE o > {CUSTOMERS} GROUP BY supply_w"
    );
    let customers = i64::from(company.warehouses * DISTRICTS * CUSTOMERS);
    let paid_cents = -customers * i64::from(FIRST_PAYMENT_CENTS);
    let mut tally = Tally { orders: -customers, paid_cents, deliveries: 0 };
    let mut balances = BTreeMap::<String, i64>::new();
    for file in 0..company.files() {
        let database = Connection::open(&company.path(file))?;
        database.run("PRAGMA temp_store = MEMORY; BEGIN")?;
        database.check_integrity()?;
        for (condition, faults) in FAULTS {
            if number(&database, &format!("SELECT count(*) FROM {faults}"))? != 0 {
                return Err(format!("condition {condition} is broken in file {file}").into());
            }
        }
        for entry in database.run(&ledger)? {
            *balances.entry(entry[0].clone()).or_default() += entry[1].parse::<i64>()?;
        }
        tally += Tally {
            orders: number(&database, "SELECT count(*) FROM orders")?,
            paid_cents: number(&database, "SELECT sum(amount) FROM history")?,
            deliveries: number(&database, "SELECT sum(deliveries) FROM customer")?,
        };
    }
    match balances.iter().find(|(_, balance)| **balance != 0) {
        Some((condition, by)) => Err(format!("condition {condition} is broken, by {by}").into()),
        None => Ok(tally),
    }
}

#[cfg(test)]
mod tests {
    use super::super::{population, terminal, transactions::Request};
    use super::*;
    use crate::session::Session;

    #[test]
    #[ignore = "needs the system's SQLite"]
    fn work_keeps_the_conditions_and_damage_breaks_them() {
        let folder = tempfile::tempdir().unwrap();
        let company = Company { folder: folder.path().into(), warehouses: 2, is_split: true };
        population::load(&mut Session::open().unwrap(), &company).unwrap();
        let open = || Connection::open(&company.path(0)).unwrap();
        let (mut random, mut tally) = (fastrand::Rng::with_seed(1), Tally::default());
        for _ in 0..100 {
            tally += terminal::serve(&open(), &company, &Request::draw(&mut random, 0, 2)).unwrap();
        }
        assert!(tally.orders > 0 && tally.paid_cents > 0 && tally.deliveries > 0);
        assert_eq!(check(&company).unwrap(), tally);

        let sound = std::fs::read(company.path(0)).unwrap();
        for (condition, damage) in [
            ("1 ", "UPDATE warehouse SET ytd = ytd + 1"),
            ("2 ", "UPDATE district SET next_o = next_o + 1"),
            ("3 ", "INSERT INTO new_order VALUES(0, 1, 1)"),
            ("4 ", "DELETE FROM order_line WHERE o = 1 AND number = 1"),
            ("5 ", "UPDATE orders SET carrier = NULL WHERE o = 1"),
            ("6 ", "UPDATE orders SET lines = lines + 2 * o - 3 WHERE o <= 2"),
            ("7 ", "UPDATE order_line SET delivered = NULL"),
            ("8 ", "DELETE FROM history WHERE rowid = 1"),
            ("9 ", "UPDATE history SET d = 1"),
            ("10,", "UPDATE customer SET ytd = ytd + 1, balance = balance - 1"),
            ("11,", "UPDATE customer SET deliveries = deliveries + 1"),
            ("12 ", "UPDATE customer SET balance = balance + 1"),
            ("on the stock", "UPDATE stock SET ytd = ytd + 1"),
        ] {
            open().run(damage).unwrap();
            let error = check(&company).unwrap_err().to_string();
            assert!(error.starts_with(&format!("condition {condition}")), "{damage}: {error}");
            std::fs::write(company.path(0), &sound).unwrap();
        }
    }
}
