//! One instruction, reduced to what the planner needs: where control goes next, whether it can
//! run at another address, and which register it changes.

use yaxpeax_arch::LengthedInstruction;
use yaxpeax_x86::long_mode::{InstDecoder, Instruction, Opcode, Operand, RegSpec, register_class};

pub const RAX: u8 = 0;
const RSP: u8 = 4;
const RBP: u8 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Goes on to the next instruction, and can be moved. `relative_at` is the position of a
    /// displacement from the instruction pointer.
    Movable {
        effect: Effect,
        relative_at: Option<u8>,
    },
    /// Goes on to the next instruction, and must stay where it is.
    Fixed,
    Padding,
    Syscall,
    Call {
        target: Option<usize>,
    },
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
    Constant {
        to: u8,
        value: u32,
    },
    Copy {
        to: u8,
        from: u8,
    },
    Changes(u8),
    /// It changes how the stack frame is found, and perhaps a register as well.
    Frame,
}

impl Kind {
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
        Opcode::CALL => Kind::Call { target: target() },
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
        Opcode::XBEGIN => {
            target().map_or(Kind::Fixed, |target| Kind::Branch { condition: None, target })
        }
        opcode if opcode.is_jcc() => {
            let condition = match *bytes {
                [code @ 0x70..=0x7f, _] | [0x0f, code, _, _, _, _] => Some(code & 15),
                _ => None,
            };
            Kind::Branch { condition, target: target()? }
        }
        _ => movable(&instruction, bytes).unwrap_or(Kind::Fixed),
    };
    Some((len, kind))
}

/// Only common instructions that change nothing but their first operand and the flags are moved.
fn movable(instruction: &Instruction, bytes: &[u8]) -> Option<Kind> {
    use Opcode::*;
    let opcode = instruction.opcode();
    let effect = match opcode {
        CMP | TEST => Effect::Nothing,
        PUSH | POP => Effect::Frame,
        MOV | MOVZX | MOVSX | MOVSXD | LEA | ADD | SUB | AND | OR | XOR | NOT | NEG | INC | DEC
        | SHL | SHR | SAR | MOVD | MOVQ | MOVAPS | MOVUPS | MOVDQA | MOVDQU | PXOR | XORPS => {
            effect(instruction)
        }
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
    Some(Kind::Movable { effect, relative_at })
}

fn relative_displacement(instruction: &Instruction) -> Option<i32> {
    (0..instruction.operand_count()).find_map(|index| match instruction.operand(index) {
        Operand::Disp { base, disp } if base == RegSpec::RIP => Some(disp),
        Operand::MemDeref { base } if base == RegSpec::RIP => Some(0),
        _ => None,
    })
}

fn effect(instruction: &Instruction) -> Effect {
    let Operand::Register { reg } = instruction.operand(0) else { return Effect::Nothing };
    let is_whole = |reg: RegSpec| [register_class::D, register_class::Q].contains(&reg.class());
    let to = match reg.class() {
        register_class::X | register_class::MM => return Effect::Nothing,
        register_class::B => reg.num() & 3,
        _ => reg.num(),
    };
    if to == RSP {
        return Effect::Frame;
    }
    if !is_whole(reg) || instruction.operand_count() < 2 {
        return Effect::Changes(to);
    }
    match (instruction.opcode(), instruction.operand(1)) {
        (Opcode::MOV, Operand::ImmediateI32 { imm }) => Effect::Constant { to, value: imm as u32 },
        (Opcode::MOV, Operand::Register { reg: from }) if is_whole(from) => match from.num() {
            RSP if to == RBP => Effect::Frame,
            from => Effect::Copy { to, from },
        },
        (Opcode::XOR, Operand::Register { reg: from }) if from == reg => {
            Effect::Constant { to, value: 0 }
        }
        _ => Effect::Changes(to),
    }
}
