//! TPC-C's five transactions. A request is drawn first, so that every attempt does the same work.

use fastrand::Rng;

use super::population::{CUSTOMERS, DISTRICTS, ITEMS, LAST_NAMES};
use super::{Company, Tally};
use crate::Result;
use crate::sqlite::Connection;

/// The standard's constants for its skewed choices, scaled with the population.
const ITEM_SKEW: u32 = 127;
const CUSTOMER_SKEW: u32 = 7;
const NAME_SKEW: u32 = 3;

pub struct Request {
    pub w: u32,
    d: u32,
    kind: Kind,
}

enum Kind {
    NewOrder { c: u32, lines: Vec<Line> },
    Payment { c_w: u32, c_d: u32, customer: Customer, cents: u32 },
    OrderStatus(Customer),
    Delivery { carrier: u32 },
    StockLevel { threshold: u32 },
}

struct Line {
    item: u32,
    supply_w: u32,
    quantity: u32,
}

enum Customer {
    Id(u32),
    LastName(u32),
}

fn skewed(random: &mut Rng, skew: u32, count: u32) -> u32 {
    (random.u32(..=skew) | random.u32(..count)) % count
}

fn chance(random: &mut Rng, percent: u32) -> bool {
    random.u32(..100) < percent
}

impl Request {
    pub fn draw(random: &mut Rng, w: u32, warehouses: u32) -> Request {
        let d = random.u32(1..=DISTRICTS);
        let place = |random: &mut Rng, percent_remote| {
            let is_remote = warehouses > 1 && chance(random, percent_remote);
            if is_remote { (w + random.u32(1..warehouses)) % warehouses } else { w }
        };
        let c = 1 + skewed(random, CUSTOMER_SKEW, CUSTOMERS);
        let customer = match chance(random, 60) {
            true => Customer::LastName(skewed(random, NAME_SKEW, LAST_NAMES)),
            false => Customer::Id(c),
        };
        let kind = match random.u32(..100) {
            ..45 => {
                let mut lines = Vec::from_iter((0..random.u32(5..=15)).map(|_| Line {
                    item: 1 + skewed(random, ITEM_SKEW, ITEMS),
                    supply_w: place(random, 1),
                    quantity: random.u32(1..=10),
                }));
                if chance(random, 1)
                    && let Some(last) = lines.last_mut()
                {
                    last.item = ITEMS + 1;
                }
                Kind::NewOrder { c, lines }
            }
            45..88 => {
                let c_w = place(random, 15);
                let c_d = if c_w == w { d } else { random.u32(1..=DISTRICTS) };
                Kind::Payment { c_w, c_d, customer, cents: random.u32(100..=500_000) }
            }
            88..92 => Kind::OrderStatus(customer),
            92..96 => Kind::Delivery { carrier: random.u32(1..=10) },
            _ => Kind::StockLevel { threshold: random.u32(10..=20) },
        };
        Request { w, d, kind }
    }

    /// The warehouses that it uses besides its own.
    pub fn partners(&self) -> Vec<u32> {
        match &self.kind {
            Kind::NewOrder { lines, .. } => lines.iter().map(|line| line.supply_w).collect(),
            Kind::Payment { c_w, .. } => vec![*c_w],
            _ => Vec::new(),
        }
    }

    pub fn writes(&self) -> bool {
        !matches!(self.kind, Kind::OrderStatus(_) | Kind::StockLevel { .. })
    }

    /// `None` asks for a rollback: the order names an item that does not exist.
    pub fn perform(&self, database: &Connection, company: &Company) -> Result<Option<Tally>> {
        let Request { w, d, .. } = *self;
        let schema = |other| match company.file_of(other) {
            file if file == company.file_of(w) => "main".into(),
            file => schema_of(file),
        };
        let mut tally = Tally::default();
        match &self.kind {
            Kind::NewOrder { c, lines } => {
                let is_local = lines.iter().all(|line| line.supply_w == w);
                let o = self.open_order(database, *c, lines.len(), is_local)?;
                for (index, line) in lines.iter().enumerate() {
                    if !self.add_line(database, &schema(line.supply_w), o, index + 1, line)? {
                        return Ok(None);
                    }
                }
                tally.orders = 1;
            }
            Kind::Payment { c_w, c_d, customer, cents } => {
                let schema = schema(*c_w);
                let c = customer.find(database, &schema, *c_w, *c_d)?;
                database.run(&format!(
                    "UPDATE main.warehouse SET ytd = ytd + {cents} WHERE w = {w} RETURNING details;
                     UPDATE main.district SET ytd = ytd + {cents} WHERE w = {w} AND d = {d}
                         RETURNING details;
                     UPDATE {schema}.customer SET balance = balance - {cents}, ytd = ytd + {cents},
                         payments = payments + 1, data = iif(credit = 'GC', data,
                             substr('{c} {c_d} {c_w} {d} {w} {cents} ' || data, 1, 500))
                         WHERE w = {c_w} AND d = {c_d} AND c = {c} RETURNING details, balance;
                     INSERT INTO main.history
                         VALUES({w}, {d}, {c_w}, {c_d}, {c}, datetime(), {cents}, hex(randomblob(9)))"
                ))?;
                tally.paid_cents = (*cents).into();
            }
            Kind::OrderStatus(customer) => {
                let c = customer.find(database, "main", w, d)?;
                let whose = format!("WHERE w = {w} AND d = {d} AND c = {c}");
                let o = number(database, &format!("SELECT max(o) FROM orders {whose}"))?;
                database.run(&format!(
                    "SELECT balance, first, last FROM customer {whose};
                     SELECT date, carrier FROM orders WHERE w = {w} AND d = {d} AND o = {o};
                     SELECT * FROM order_line WHERE w = {w} AND d = {d} AND o = {o}"
                ))?;
            }
            Kind::Delivery { carrier } => {
                for d in 1..=DISTRICTS {
                    tally.deliveries += i64::from(deliver(database, w, d, *carrier)?);
                }
            }
            Kind::StockLevel { threshold } => {
                database.run(&format!(
                    "SELECT count(DISTINCT i) FROM order_line l CROSS JOIN stock s USING(w, i)
                     WHERE l.w = {w} AND d = {d} AND s.quantity < {threshold}
                         AND o >= (SELECT next_o - 20 FROM district WHERE w = {w} AND d = {d})"
                ))?;
            }
        }
        Ok(Some(tally))
    }

    fn open_order(
        &self,
        database: &Connection,
        c: u32,
        lines: usize,
        is_local: bool,
    ) -> Result<i64> {
        let Request { w, d, .. } = *self;
        let o = number(
            database,
            &format!(
                "UPDATE main.district SET next_o = next_o + 1 WHERE w = {w} AND d = {d}
             RETURNING next_o - 1, tax"
            ),
        )?;
        database.run(&format!(
            "SELECT tax FROM main.warehouse WHERE w = {w};
             SELECT discount, last, credit FROM main.customer WHERE w = {w} AND d = {d} AND c = {c};
             INSERT INTO main.orders VALUES({w}, {d}, {o}, {c}, datetime(), NULL, {lines}, {is_local});
             INSERT INTO main.new_order VALUES({w}, {d}, {o})"
        ))?;
        Ok(o)
    }

    /// False if there is no such item.
    fn add_line(
        &self,
        database: &Connection,
        schema: &str,
        o: i64,
        position: usize,
        line: &Line,
    ) -> Result<bool> {
        let (Request { w, d, .. }, Line { item, supply_w, quantity }) = (self, line);
        let found =
            database.run(&format!("SELECT price, details FROM main.item WHERE i = {item}"))?;
        let Some([price, _]) = found.first().map(Vec::as_slice) else { return Ok(false) };
        database.run(&format!(
            "UPDATE {schema}.stock SET ytd = ytd + {quantity}, orders = orders + 1,
                 quantity = quantity - {quantity} + iif(quantity < {quantity} + 10, 91, 0),
                 remote_orders = remote_orders + ({supply_w} != {w})
                 WHERE w = {supply_w} AND i = {item};
             INSERT INTO main.order_line SELECT {w}, {d}, {o}, {position}, i, w, NULL, {quantity},
                 {quantity} * {price}, substr(details, 24 * {d} - 23, 24)
                 FROM {schema}.stock WHERE w = {supply_w} AND i = {item}"
        ))?;
        Ok(true)
    }
}

/// The name under which another warehouse's file is attached.
pub fn schema_of(file: u32) -> String {
    format!("file_{file}")
}

impl Customer {
    /// Of those who share a last name, the middle one.
    fn find(&self, database: &Connection, schema: &str, w: u32, d: u32) -> Result<i64> {
        let name = match self {
            Customer::Id(c) => return Ok((*c).into()),
            Customer::LastName(name) => name,
        };
        let namesakes = database
            .run(&format!(
                "SELECT c FROM {schema}.customer WHERE w = {w} AND d = {d} AND last = 'NAME{name}'
             ORDER BY first"
            ))?
            .concat();
        let middle = namesakes.get(namesakes.len().saturating_sub(1) / 2);
        Ok(middle.ok_or("a last name has no customer")?.parse()?)
    }
}

/// False if the district has no order waiting.
fn deliver(database: &Connection, w: u32, d: u32, carrier: u32) -> Result<bool> {
    let district = format!("WHERE w = {w} AND d = {d}");
    let oldest = database.run(&format!("SELECT o FROM new_order {district} ORDER BY o LIMIT 1"))?;
    let Some(o) = oldest.concat().pop() else { return Ok(false) };
    let order = format!("{district} AND o = {o}");
    database.run(&format!(
        "DELETE FROM new_order {order};
         UPDATE orders SET carrier = {carrier} {order};
         UPDATE order_line SET delivered = datetime() {order};
         UPDATE customer SET deliveries = deliveries + 1,
             balance = balance + (SELECT sum(amount) FROM order_line {order})
             {district} AND c = (SELECT c FROM orders {order})"
    ))?;
    Ok(true)
}

/// The first value that a statement returns.
pub fn number(database: &Connection, sql: &str) -> Result<i64> {
    let values = database.run(sql)?.concat();
    let number = values.first().and_then(|value| value.parse().ok());
    Ok(number.ok_or_else(|| format!("no number came from: {sql}"))?)
}
