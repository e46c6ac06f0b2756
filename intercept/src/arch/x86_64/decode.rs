//! One instruction, reduced to what the planner needs: where control goes next, whether it can
//! run at another address, and which register it changes.

use yaxpeax_arch::LengthedInstruction;
use yaxpeax_x86::long_mode::{InstDecoder, Instruction, Opcode, Operand, RegSpec, register_class};

pub const RAX: u8 = 0;
pub const RCX: u8 = 1;
const RSP: u8 = 4;
const RBP: u8 = 5;
pub const R11: u8 = 11;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Goes on to the next instruction, and can be moved. `relative_at` is the position of a
    /// displacement from the instruction pointer.
    Movable {
        effect: Effect,
        changes_frame: bool,
        relative_at: Option<u8>,
    },
    /// Goes on to the next instruction, and must stay where it is. `changes` has a bit for each
    /// register that it may change.
    Fixed {
        changes: u16,
    },
    Padding,
    Syscall,
    Call,
    Branch {
        condition: Option<u8>,
        target: usize,
    },
    Jump {
        target: usize,
    },
    ComputedJump,
    Return,
    /// Any other instruction that control does not pass.
    Stop,
}

/// What an instruction does to the general registers, numbered as in the encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Nothing,
    Constant { to: u8, value: u32 },
    Copy { to: u8, from: u8 },
    Changes(u8),
}

impl Kind {
    pub fn target(self) -> Option<usize> {
        match self {
            Self::Branch { target, .. } | Self::Jump { target } => Some(target),
            _ => None,
        }
    }

    pub fn falls_through(self) -> bool {
        !matches!(self, Self::Jump { .. } | Self::ComputedJump | Self::Return | Self::Stop)
    }
}

/// Decodes the start of `bytes`, which are at `address`, into a length and a kind.
pub fn decode(bytes: &[u8], address: usize) -> Option<(usize, Kind)> {
    let instruction = InstDecoder::default().decode_slice(bytes).ok()?;
    let len = instruction.len().to_const() as usize;
    let bytes = bytes.get(..len)?;
    let target = || {
        let distance = match instruction.operand(0) {
            Operand::ImmediateI8 { imm } => imm as isize,
            Operand::ImmediateI32 { imm } => imm as isize,
            _ => return None,
        };
        Some((address + len).wrapping_add_signed(distance))
    };
    let kind = match instruction.opcode() {
        Opcode::SYSCALL if len == 2 => Kind::Syscall,
        Opcode::INT if bytes == [0xcc] => Kind::Padding,
        Opcode::NOP => Kind::Padding,
        Opcode::CALL => Kind::Call,
        Opcode::JMP => match target() {
            Some(target) => Kind::Jump { target },
            None if relative_displacement(&instruction).is_some() => Kind::Stop,
            None => Kind::ComputedJump,
        },
        Opcode::RETURN if len == 1 => Kind::Return,
        Opcode::RETURN | Opcode::RETF | Opcode::JMPF | Opcode::UD2 | Opcode::HLT => Kind::Stop,
        Opcode::LOOP | Opcode::LOOPZ | Opcode::LOOPNZ | Opcode::JRCXZ | Opcode::JECXZ => {
            Kind::Branch { condition: None, target: target()? }
        }
        Opcode::XBEGIN => Kind::Branch { condition: None, target: target()? },
        Opcode::XCHG | Opcode::XADD | Opcode::CMPXCHG => {
            let changes = (0..2).filter_map(|index| general_register(&instruction.operand(index)));
            Kind::Fixed { changes: changes.fold(1 << RAX, |all, register| all | 1 << register) }
        }
        opcode if opcode.is_jcc() => {
            let condition = match *bytes {
                [code @ 0x70..=0x7f, _] | [0x0f, code, _, _, _, _] => Some(code & 15),
                _ => None,
            };
            Kind::Branch { condition, target: target()? }
        }
        _ => movable(&instruction, bytes).unwrap_or(Kind::Fixed { changes: u16::MAX }),
    };
    Some((len, kind))
}

/// Only common instructions that change nothing but their first operand and the flags are moved.
fn movable(instruction: &Instruction, bytes: &[u8]) -> Option<Kind> {
    use Opcode::*;
    let opcode = instruction.opcode();
    let effect = match opcode {
        CMP | TEST | PUSH => Effect::Nothing,
        POP | MOV | MOVZX | MOVSX | MOVSXD | LEA | ADD | SUB | AND | OR | XOR | NOT | NEG | INC
        | DEC | SHL | SHR | SAR | MOVD | MOVQ | MOVAPS | MOVUPS | MOVDQA | MOVDQU | PXOR
        | XORPS => effect(instruction),
        _ if opcode.is_cmovcc() || opcode.is_setcc() => effect(instruction),
        _ => return None,
    };
    if instruction.prefixes.address_size() {
        return None;
    }
    let relative_at = match relative_displacement(instruction) {
        None => None,
        Some(displacement) => {
            let is_it =
                |bytes: &[u8]| bytes[0] & 0xc7 == 5 && bytes[1..] == displacement.to_le_bytes();
            let at = bytes.windows(5).position(is_it)?;
            if bytes.windows(5).rposition(is_it) != Some(at) {
                return None;
            }
            Some(at as u8 + 1)
        }
    };
    let changes_frame = matches!(opcode, PUSH | POP)
        || matches!(
            effect,
            Effect::Changes(RSP)
                | Effect::Copy { to: RSP, .. }
                | Effect::Copy { to: RBP, from: RSP }
        );
    Some(Kind::Movable { effect, changes_frame, relative_at })
}

fn relative_displacement(instruction: &Instruction) -> Option<i32> {
    (0..instruction.operand_count()).find_map(|index| match instruction.operand(index) {
        Operand::Disp { base, disp } if base == RegSpec::RIP => Some(disp),
        Operand::MemDeref { base } if base == RegSpec::RIP => Some(0),
        _ => None,
    })
}

/// The general register that an operand is, or is a part of.
fn general_register(operand: &Operand) -> Option<u8> {
    use register_class::{B, D, Q, RB, W};
    let Operand::Register { reg } = operand else { return None };
    match reg.class() {
        B => Some(reg.num() & 3),
        RB | W | D | Q => Some(reg.num()),
        _ => None,
    }
}

fn effect(instruction: &Instruction) -> Effect {
    let destination = instruction.operand(0);
    let Some(to) = general_register(&destination) else { return Effect::Nothing };
    if destination.width() < Some(4) || instruction.operand_count() < 2 {
        return Effect::Changes(to);
    }
    let source = instruction.operand(1);
    match (instruction.opcode(), &source) {
        (Opcode::MOV, &Operand::ImmediateI32 { imm }) => Effect::Constant { to, value: imm as u32 },
        (Opcode::MOV, _) => {
            general_register(&source).map_or(Effect::Changes(to), |from| Effect::Copy { to, from })
        }
        (Opcode::XOR, _) if source == destination => Effect::Constant { to, value: 0 },
        _ => Effect::Changes(to),
    }
}
