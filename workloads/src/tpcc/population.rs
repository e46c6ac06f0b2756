//! The schema and its first rows. Money is in cents and rates in basis points, so sums are exact.
//! Names and addresses are one `details` column, which gives each row about its standard width.
//! Every file has a copy of the read-only item table.

use super::Company;
use crate::Result;
use crate::session::Session;
use crate::sqlite::Connection;

pub const ITEMS: u32 = 1000;
pub const DISTRICTS: u32 = 10;
/// In each district. Each has placed one order and made one payment.
pub const CUSTOMERS: u32 = 30;
pub const LAST_NAMES: u32 = CUSTOMERS / 3;
pub const DELIVERED: u32 = CUSTOMERS * 7 / 10;
pub const FIRST_PAYMENT_CENTS: u32 = 1000;

const SCHEMA: &str = "
    CREATE TABLE item(i INTEGER PRIMARY KEY, price, details);
    CREATE TABLE warehouse(w INTEGER PRIMARY KEY, tax, ytd, details);
    CREATE TABLE district(w, d, tax, ytd, next_o, details, PRIMARY KEY(w, d)) WITHOUT ROWID;
    CREATE TABLE customer(w, d, c, last, first, credit, discount, balance, ytd, payments,
        deliveries, details, data, PRIMARY KEY(w, d, c)) WITHOUT ROWID;
    CREATE INDEX customer_by_name ON customer(w, d, last, first);
    CREATE TABLE history(w, d, c_w, c_d, c, date, amount, details);
    CREATE TABLE orders(w, d, o, c, date, carrier, lines, is_local, PRIMARY KEY(w, d, o))
        WITHOUT ROWID;
    CREATE INDEX orders_by_customer ON orders(w, d, c, o);
    CREATE TABLE new_order(w, d, o, PRIMARY KEY(w, d, o)) WITHOUT ROWID;
    CREATE TABLE order_line(w, d, o, number, i, supply_w, delivered, quantity, amount, details,
        PRIMARY KEY(w, d, o, number)) WITHOUT ROWID;
    CREATE TABLE stock(w, i, quantity, ytd, orders, remote_orders, details, PRIMARY KEY(w, i))
        WITHOUT ROWID";

pub fn load(session: &mut Session, company: &Company) -> Result<()> {
    for file in 0..company.files() {
        let own = (0..company.warehouses).filter(|w| company.file_of(*w) == file);
        let sql = format!(
            "PRAGMA temp_store = MEMORY; BEGIN; {SCHEMA};
             CREATE TEMP TABLE numbers(n INTEGER PRIMARY KEY);
             WITH RECURSIVE ns(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM ns LIMIT {ITEMS})
             INSERT INTO numbers SELECT n FROM ns;
             INSERT INTO item SELECT n, 100 + n * 7919 % 9901, hex(randomblob(30)) FROM numbers;
             {} COMMIT",
            String::from_iter(own.map(warehouse))
        );
        session.transact(|| Connection::open(&company.path(file))?.run(&sql))?;
    }
    Ok(())
}

fn warehouse(w: u32) -> String {
    let district_cents = CUSTOMERS * FIRST_PAYMENT_CENTS;
    let each_customer =
        format!("FROM numbers d, numbers c WHERE d.n <= {DISTRICTS} AND c.n <= {CUSTOMERS}");
    format!(
        "INSERT INTO warehouse
             VALUES({w}, abs(random() % 2001), {DISTRICTS} * {district_cents}, hex(randomblob(35)));
         INSERT INTO stock
             SELECT {w}, n, 10 + abs(random() % 91), 0, 0, 0, hex(randomblob(140)) FROM numbers;
         INSERT INTO district SELECT {w}, n, abs(random() % 2001), {district_cents},
             {CUSTOMERS} + 1, hex(randomblob(35)) FROM numbers WHERE n <= {DISTRICTS};
         INSERT INTO customer SELECT {w}, d.n, c.n, 'NAME' || (c.n % {LAST_NAMES}),
             hex(randomblob(6)), iif(random() % 10, 'GC', 'BC'), abs(random() % 5001),
             -{FIRST_PAYMENT_CENTS}, {FIRST_PAYMENT_CENTS}, 1, 0, hex(randomblob(50)),
             hex(randomblob(200)) {each_customer};
         INSERT INTO history SELECT {w}, d.n, {w}, d.n, c.n, datetime(), {FIRST_PAYMENT_CENTS},
             hex(randomblob(9)) {each_customer};
         INSERT INTO orders SELECT {w}, d.n, c.n, c.n, datetime(),
             iif(c.n <= {DELIVERED}, 1 + c.n % 10, NULL), 5 + abs(random() % 11), 1 {each_customer};
         INSERT INTO new_order SELECT w, d, o FROM orders WHERE w = {w} AND carrier IS NULL;
         INSERT INTO order_line SELECT w, d, o, n, 1 + abs(random() % {ITEMS}), w,
             iif(carrier, date, NULL), 5, iif(carrier, 0, 1 + abs(random() % 999999)),
             hex(randomblob(12)) FROM orders CROSS JOIN numbers WHERE w = {w} AND n <= lines;"
    )
}
