//! Which calls a site can make, found by following `rax` backwards along every path to it.
//!
//! Each site that is shown not to need a patch may save every process a copied page.

use super::decode::{Effect, Kind, R11, RAX, RCX};
use super::survey::Survey;

/// Past this many paths, the number counts as unknown.
const PATHS_MAX: usize = 128;
/// rbx, rbp and r12 to r15.
const KEPT_BY_CALLS: u16 = 0xf028;

/// Whether every path to step `site` sets its number to a constant that satisfies `accept`.
/// `is_entry` says which steps may be reached other than by the function's own direct branches.
pub fn all(
    survey: &Survey,
    site: usize,
    is_entry: impl Fn(usize) -> bool,
    accept: impl Fn(u32) -> bool,
) -> bool {
    let steps = &survey.steps;
    // Each asks what a register holds just before a step.
    let mut paths = [(site as u32, RAX); PATHS_MAX];
    let (mut followed, mut count) = (0, 1);
    while followed < count {
        let (mut index, mut register) = (paths[followed].0 as usize, paths[followed].1);
        followed += 1;
        // Whether branches to here, or to just after this padding, explain how control arrives.
        let mut is_explained = false;
        loop {
            if index == 0 || is_entry(index) {
                return false;
            }
            let step = &steps[index];
            let is_target = survey.targets.contains(step.address);
            is_explained = is_target || is_explained && step.kind == Kind::Padding;
            for (from, branch) in steps.iter().enumerate().take_while(|_| is_target) {
                let path = (from as u32, register);
                if branch.kind.target() == Some(step.address) && !paths[..count].contains(&path) {
                    if count == PATHS_MAX || changes(branch.kind, register) {
                        return false;
                    }
                    paths[count] = path;
                    count += 1;
                }
            }
            index -= 1;
            match steps[index].kind {
                // Code that nothing is seen to reach may be an exception's landing pad.
                kind if !kind.falls_through() && is_explained => break,
                Kind::Movable { effect: Effect::Constant { to, value }, .. } if to == register => {
                    if accept(value) {
                        break;
                    }
                    return false;
                }
                Kind::Movable { effect: Effect::Copy { to, from }, .. } if to == register => {
                    register = from;
                }
                kind if !kind.falls_through() || changes(kind, register) => return false,
                _ => {}
            }
        }
    }
    true
}

fn changes(kind: Kind, register: u8) -> bool {
    match kind {
        Kind::Movable { effect, .. } => effect == Effect::Changes(register),
        Kind::Fixed { changes } => changes >> register & 1 != 0,
        Kind::Call => KEPT_BY_CALLS >> register & 1 == 0,
        Kind::Syscall => [RAX, RCX, R11].contains(&register),
        Kind::Padding | Kind::Jump { .. } | Kind::Branch { condition: Some(_), .. } => false,
        _ => true,
    }
}
