//! What must come before what. The first nodes are the transactions. The rest are a chain of the
//! moments at which they ended, so that real-time order takes three edges each and not one a pair.

use std::collections::BTreeSet;

use petgraph::Direction::Incoming;
use petgraph::algo::{astar, kosaraju_scc, toposort};
use petgraph::graph::{DiGraph, EdgeReference, NodeIndex};
use petgraph::visit::EdgeRef;

use crate::Result;
use crate::verify::history::{Key, Transaction};

/// How many cycles are compared, to report a short one.
const CYCLES_TRIED: usize = 200;

/// Why one transaction comes before another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    WroteFirst(Key),
    WasSeen(Key),
    Missed(Key),
    Ended,
}

pub struct Graph<'a> {
    history: &'a [Transaction],
    edges: DiGraph<(), Reason>,
}

impl Graph<'_> {
    pub fn new(history: &[Transaction]) -> Graph<'_> {
        let mut edges = DiGraph::new();
        for _ in 0..2 * history.len() {
            edges.add_node(());
        }
        Graph { history, edges }
    }

    pub fn len(&self) -> usize {
        self.edges.node_count()
    }

    pub fn add(&mut self, earlier: usize, later: usize, reason: Reason) {
        self.edges.add_edge(NodeIndex::new(earlier), NodeIndex::new(later), reason);
    }

    /// `span` gives the times between which a transaction took effect.
    pub fn add_real_time(&mut self, span: impl Fn(usize) -> (u64, u64)) {
        let count = self.history.len();
        let mut ends = Vec::from_iter((0..count).map(|index| (span(index).1, index)));
        ends.sort_unstable();
        for (rank, &(_, index)) in ends.iter().enumerate() {
            self.add(index, count + rank, Reason::Ended);
            if rank > 0 {
                self.add(count + rank - 1, count + rank, Reason::Ended);
            }
            let (start_ns, _) = span(index);
            if let ended @ 1.. = ends.partition_point(|(end_ns, _)| *end_ns < start_ns) {
                self.add(count + ended - 1, index, Reason::Ended);
            }
        }
    }

    pub fn before(&self, node: usize) -> impl Iterator<Item = usize> {
        self.edges.neighbors_directed(NodeIndex::new(node), Incoming).map(NodeIndex::index)
    }

    /// All nodes in an order that every edge agrees with, or else a description of a cycle.
    pub fn sorted(&self) -> Result<Vec<usize>> {
        match toposort(&self.edges, None) {
            Ok(nodes) => Ok(nodes.into_iter().map(NodeIndex::index).collect()),
            Err(_) => Err(self.describe(&self.short_cycle()).into()),
        }
    }

    /// Each step is a transaction and why it comes before the next.
    fn short_cycle(&self) -> Vec<(usize, Reason)> {
        let mut components = vec![0; self.len()];
        for (component, nodes) in kosaraju_scc(&self.edges).into_iter().enumerate() {
            nodes.into_iter().for_each(|node| components[node.index()] = component);
        }
        let is_on_cycle = |edge: &EdgeReference<Reason>| {
            components[edge.source().index()] == components[edge.target().index()]
        };
        // An edge that points back in time is the likeliest to be at fault.
        let end_ns = |node: NodeIndex| self.history.get(node.index()).map(|it| it.end_ns);
        let mut suspects = Vec::from_iter(self.edges.edge_references().filter(is_on_cycle));
        suspects.retain(|edge| *edge.weight() != Reason::Ended);
        suspects.sort_by_key(|edge| end_ns(edge.source()) < end_ns(edge.target()));
        let cycles = suspects.into_iter().take(CYCLES_TRIED).filter_map(|edge| self.close(edge));
        cycles.min_by_key(Vec::len).unwrap_or_default()
    }

    /// The shortest cycle through `edge`.
    fn close(&self, edge: EdgeReference<Reason>) -> Option<Vec<(usize, Reason)>> {
        let is_transaction = |node: NodeIndex| node.index() < self.history.len();
        let cost = |edge: EdgeReference<Reason>| u32::from(is_transaction(edge.target()));
        let (_, path) = astar(&self.edges, edge.target(), |it| it == edge.source(), cost, |_| 0)?;
        let mut cycle = vec![(edge.source().index(), *edge.weight())];
        for pair in path.windows(2).filter(|pair| is_transaction(pair[0])) {
            let reason = self.edges[self.edges.find_edge(pair[0], pair[1])?];
            // A run of writes to one key, or of ends, is one step.
            let is_transitive = matches!(reason, Reason::WroteFirst(_) | Reason::Ended);
            if !is_transitive || cycle.last()?.1 != reason {
                cycle.push((pair[0].index(), reason));
            }
        }
        Some(cycle)
    }

    fn describe(&self, cycle: &[(usize, Reason)]) -> String {
        let mut text = String::from("not strictly serializable: each must come before the next");
        for (&(this, reason), &(next, _)) in cycle.iter().zip(cycle.iter().cycle().skip(1)) {
            let (this, next) = (&self.history[this].name, &self.history[next].name);
            text += &match reason {
                Reason::WroteFirst(key) => format!("\n  {this} wrote {key} before {next} did"),
                Reason::WasSeen(key) => format!("\n  {this} wrote the {key} that {next} saw"),
                Reason::Missed(key) => format!("\n  {this} missed the {key} that {next} wrote"),
                Reason::Ended => format!("\n  {this} ended before {next} began"),
            };
        }
        text += "\nwhere";
        for index in BTreeSet::from_iter(cycle.iter().map(|(index, _)| *index)) {
            text += &format!("\n  {}", self.history[index]);
        }
        text
    }
}
