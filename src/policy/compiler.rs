//! Turns the values in a rule into operands, and works out beforehand all that its parameters decide.

use std::cell::{Cell, RefCell};

use super::fault;
use super::field::Field;
use super::parameters::Parameters;
use crate::template::{Arguments, Budget, Error, Fragment, Signatures, Value, keys};

/// `evaluation.rs` gives their results.
pub const FUNCTIONS: Signatures = &[
    ("parameters", 1..=1),
    ("field", 1..=1),
    ("current", 0..=1),
    ("resourceGroup", 0..=0),
    ("subscription", 0..=0),
    ("requestContext", 0..=0),
    ("policy", 0..=0),
    ("utcNow", 0..=0),
    ("addDays", 2..=2),
    ("ipRangeContains", 2..=2),
];
const MAX_CONDITIONS: usize = 4_096;

pub enum Operand {
    Known(Value),
    Later(Fragment),
}

pub enum NamedField {
    /// As it is written, too.
    Known(Field, Value),
    Later(Fragment),
}

/// What a rule must be told, beside a resource's id.
#[derive(Clone, Copy, Default)]
pub struct Reads {
    pub location: bool,
    pub tags: bool,
    pub body: bool,
    pub facts: bool,
}

pub struct Compiler<'a> {
    pub declared: &'a Parameters,
    /// Absent while a definition is only being checked.
    pub values: Option<&'a Value>,
    pub budget: &'a Budget,
    pub reads: Cell<Reads>,
    /// The folded types that its aliases belong to.
    pub alias_types: RefCell<Vec<String>>,
    /// How many counts lie around what is being read.
    pub counts: Cell<usize>,
    conditions: Cell<usize>,
}

impl<'a> Compiler<'a> {
    pub fn new(declared: &'a Parameters, values: Option<&'a Value>, budget: &'a Budget) -> Self {
        let (reads, alias_types, counts, conditions) = Default::default();
        Self { declared, values, budget, reads, alias_types, counts, conditions }
    }

    pub fn count_condition(&self) -> Result<(), Error> {
        self.conditions.set(self.conditions.get() + 1);
        match self.conditions.get() > MAX_CONDITIONS {
            true => Err(fault(format!("A rule can have at most {MAX_CONDITIONS} conditions"))),
            false => self.budget.spend(10),
        }
    }

    pub fn operand(&self, written: &Value) -> Result<Operand, Error> {
        self.budget.spend(written.size() / 4)?;
        let fragment = Fragment::parse(written, FUNCTIONS)?;
        let mut is_known = true;
        for (function, first) in fragment.calls() {
            match (*function, first.as_ref().and_then(Value::as_text)) {
                ("parameters", Some(name)) => drop(self.declared.require(name)?),
                ("field", Some(name)) => self.note(&Field::parse(name)?),
                ("field", None) => self.reads.update(|reads| Reads { tags: true, body: true, ..reads }),
                ("current", _) if self.counts.get() == 0 => {
                    return Err(fault("current() can only be in the 'where' of a count"));
                }
                ("resourceGroup" | "subscription" | "requestContext", _) => {
                    self.reads.update(|reads| Reads { facts: true, ..reads })
                }
                _ => {}
            }
            is_known &= *function == "parameters" && self.values.is_some();
        }
        let parameter = |arguments: &Arguments<'_>| parameter(self.values.unwrap_or(written), arguments);
        // One that fails may be in a part of the rule that no request reaches.
        Ok(match is_known.then(|| fragment.evaluate(&parameter, self.budget)) {
            Some(Ok(value)) => Operand::Known(value),
            _ => Operand::Later(fragment),
        })
    }

    pub fn field(&self, written: &Value) -> Result<NamedField, Error> {
        keys::text(written)?;
        match self.operand(written)? {
            Operand::Known(name) => {
                let field = Field::parse(keys::text(&name)?)?;
                self.note(&field);
                Ok(NamedField::Known(field, name))
            }
            Operand::Later(fragment) => {
                self.reads.update(|reads| Reads { tags: true, body: true, ..reads });
                Ok(NamedField::Later(fragment))
            }
        }
    }

    fn note(&self, field: &Field) {
        self.reads.update(|reads| Reads {
            location: reads.location || matches!(field, Field::Location),
            tags: reads.tags || field.is_in_tags(),
            body: reads.body || field.needs_body(),
            ..reads
        });
        if let Field::Alias { resource_type, .. } = field {
            self.alias_types.borrow_mut().push(resource_type.clone());
        }
    }
}

/// The result of `parameters()`.
pub fn parameter(values: &Value, arguments: &Arguments<'_>) -> Result<Value, Error> {
    values.get(arguments.text(0)?).cloned().ok_or_else(|| arguments.wrong(0, "the name of a parameter"))
}
