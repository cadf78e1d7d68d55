//! A rule's `if`.

use super::compiler::{Compiler, NamedField, Operand};
use super::fault;
use super::field::Field;
use super::operator::Operator;
use crate::arm::name::fold;
use crate::template::keys::{self, Keys};
use crate::template::value::same_name;
use crate::template::{Error, Value, listed};

const SUBJECTS: [&str; 3] = ["field", "value", "count"];

pub enum Condition {
    All(Vec<Self>),
    Any(Vec<Self>),
    Not(Box<Self>),
    Test(Box<Test>),
}

pub struct Test {
    pub subject: Subject,
    pub operator: Operator,
    pub target: Operand,
}

pub enum Subject {
    Field(NamedField),
    /// As it is written, too.
    Value(Operand, Value),
    /// Of the elements of a field or of a value, which `current()` knows by the name.
    Count {
        over: Box<Self>,
        name: Option<String>,
        only: Option<Condition>,
    },
}

impl Condition {
    pub fn compile(written: &Value, compiler: &Compiler<'_>) -> Result<Self, Error> {
        compiler.count_condition()?;
        let one = |inner: &Value| Self::compile(inner, compiler);
        let members: Vec<_> = keys::members(written)?.iter().map(|(name, value)| (&**name, value)).collect();
        let is_subject = |name: &str| SUBJECTS.iter().any(|own| same_name(own, name));
        match members[..] {
            [(name, all)] if same_name(name, "allOf") => {
                keys::each(all, one).map(Self::All).map_err(|error| error.within(name))
            }
            [(name, all)] if same_name(name, "anyOf") => {
                keys::each(all, one).map(Self::Any).map_err(|error| error.within(name))
            }
            [(name, inner)] if same_name(name, "not") => {
                Ok(Self::Not(one(inner).map_err(|error| error.within(name))?.into()))
            }
            [subject, comparison] | [comparison, subject] if is_subject(subject.0) && !is_subject(comparison.0) => {
                Test::compile(subject, comparison, compiler).map(|test| Self::Test(test.into()))
            }
            _ => Err(fault(format!(
                "A condition has allOf, anyOf or not alone, or else one of field, value and count with one operator. This has {}",
                listed(members.iter().map(|(name, _)| name))
            ))),
        }
    }

    /// The folded types for which it can hold, if it names them.
    pub fn types(&self) -> Option<Vec<String>> {
        match self {
            Self::All(all) => all.iter().find_map(Self::types),
            Self::Any(all) => all.iter().map(Self::types).collect::<Option<Vec<_>>>().map(|types| types.concat()),
            Self::Not(_) => None,
            Self::Test(test) => match (&test.subject, test.operator, &test.target) {
                (
                    Subject::Field(NamedField::Known(Field::Type, _)),
                    Operator::Equals | Operator::In,
                    Operand::Known(types),
                ) => Some(types.parts().chain([types]).filter_map(Value::as_text).map(fold).collect()),
                _ => None,
            },
        }
    }
}

impl Test {
    fn compile(
        (kind, subject): (&str, &Value),
        (name, target): (&str, &Value),
        compiler: &Compiler<'_>,
    ) -> Result<Self, Error> {
        let operator: Operator = keys::keyword(&name.into()).map_err(|error| error.within(name))?;
        let subject = Subject::compile(kind, subject, compiler).map_err(|error| error.within(kind))?;
        let target = compiler.operand(target).and_then(|target| match &target {
            Operand::Known(value) => operator.check(value).map(|()| target),
            Operand::Later(_) => Ok(target),
        });
        Ok(Self { subject, operator, target: target.map_err(|error| error.within(name))? })
    }
}

impl Subject {
    fn compile(kind: &str, written: &Value, compiler: &Compiler<'_>) -> Result<Self, Error> {
        if same_name(kind, "field") {
            return compiler.field(written).map(Self::Field);
        }
        if same_name(kind, "value") {
            return Ok(Self::Value(compiler.operand(written)?, written.clone()));
        }
        let keys = Keys::of(written, "A count", &["field", "value", "name", "where"])?;
        let read = |kind| keys.optional(kind, |own| Self::compile(kind, own, compiler));
        let over = match (read("field")?, read("value")?) {
            (Some(Self::Field(NamedField::Known(field, _))), None) if !field.ends_in_each() => {
                return Err(fault("The field of a count is an alias that ends in [*]").within("field"));
            }
            (None, Some(Self::Value(Operand::Known(value), _))) if value.as_array().is_none() => {
                return Err(fault("The value of a count is an array").within("value"));
            }
            (Some(over), None) | (None, Some(over)) => over.into(),
            _ => return Err(fault("A count has either a field or a value")),
        };
        compiler.counts.update(|counts| counts + 1);
        let only = keys.optional("where", |only| Condition::compile(only, compiler))?;
        compiler.counts.update(|counts| counts - 1);
        Ok(Self::Count { over, name: keys.optional("name", keys::text)?.map(fold), only })
    }
}
