//! A rule's `then`.

use super::compiler::{Compiler, NamedField, Operand};
use super::fault;
use super::field::Field;
use crate::arm::name::keyword_enum;
use crate::template::keys::{self, Keys};
use crate::template::value::same_name;
use crate::template::{Cause, Error, Value};

keyword_enum! {
    pub enum Effect {
        Disabled = "disabled",
        Append = "append",
        Modify = "modify",
        Deny = "deny",
        Audit = "audit",
        DenyAction = "denyAction",
        AuditIfNotExists = "auditIfNotExists",
        DeployIfNotExists = "deployIfNotExists",
        Manual = "manual",
        Mutate = "mutate",
        AddToNetworkGroup = "addToNetworkGroup",
    }
}

keyword_enum! {
    pub enum Verb {
        AddOrReplace = "addOrReplace",
        Add = "add",
        Remove = "remove",
    }
}

keyword_enum! {
    /// What an `append` or a `modify` does where it cannot have its way.
    #[derive(Default)]
    pub enum OnConflict {
        #[default]
        Deny = "deny",
        Audit = "audit",
        Disabled = "disabled",
    }
}

keyword_enum! {
    pub enum Cascade {
        Deny = "deny",
        Allow = "allow",
    }
}

#[derive(Default)]
pub struct Details {
    pub operations: Vec<Operation>,
    pub on_conflict: OnConflict,
    /// For `denyAction`: whether the resource may go with its group.
    pub goes_with_group: bool,
}

pub struct Operation {
    pub verb: Verb,
    pub field: NamedField,
    pub value: Operand,
    pub condition: Option<Operand>,
}

impl Effect {
    pub fn require_supported(self) -> Result<(), Error> {
        match self {
            Self::Disabled | Self::Append | Self::Modify | Self::Deny | Self::Audit | Self::DenyAction => Ok(()),
            _ => Err(Cause::Unsupported.because(format!(
                "The effect '{self}' is not supported. The effects are deny, audit, append, modify, denyAction and disabled"
            ))),
        }
    }
}

impl Details {
    pub fn compile(effect: Effect, then: Keys<'_>, compiler: &Compiler<'_>) -> Result<Self, Error> {
        match effect {
            Effect::Append => then.required("details", |details| {
                let read = |entry| {
                    Operation::compile(Keys::of(entry, "A detail of append", &["field", "value"])?, Verb::Add, compiler)
                };
                Ok(Self { operations: keys::each(details, read)?, ..Self::default() })
            }),
            Effect::Modify => then.required("details", |details| {
                let keys =
                    Keys::of(details, "The details of modify", &["operations", "conflictEffect", "roleDefinitionIds"])?;
                let read = |entry| {
                    let keys = Keys::of(entry, "An operation", &["operation", "field", "value", "condition"])?;
                    Operation::compile(
                        keys,
                        keys.required("operation", |own| word(own, compiler))?.unwrap_or(Verb::Remove),
                        compiler,
                    )
                };
                Ok(Self {
                    operations: keys.required("operations", |all| keys::each(all, read))?,
                    on_conflict: keys
                        .optional("conflictEffect", |own| word(own, compiler))?
                        .flatten()
                        .unwrap_or_default(),
                    ..Self::default()
                })
            }),
            Effect::DenyAction => then.required("details", |details| {
                let keys = Keys::of(details, "The details of denyAction", &["actionNames", "cascadeBehaviors"])?;
                keys.required("actionNames", |names| match keys::each(names, keys::text)?[..] {
                    [name] if same_name(name, "delete") => Ok(()),
                    _ => Err(fault("The one action is 'delete'")),
                })?;
                let cascade = keys.optional("cascadeBehaviors", |own| {
                    Keys::of(own, "cascadeBehaviors", &["resourceGroup"])?
                        .optional("resourceGroup", |own| word(own, compiler))
                })?;
                Ok(Self { goes_with_group: cascade.flatten().flatten() == Some(Cascade::Allow), ..Self::default() })
            }),
            _ => Ok(Self::default()),
        }
    }
}

impl Operation {
    fn compile(keys: Keys<'_>, verb: Verb, compiler: &Compiler<'_>) -> Result<Self, Error> {
        let field = keys.required("field", |written| match compiler.field(written)? {
            NamedField::Known(field, name) => require_writable(&field).map(|()| NamedField::Known(field, name)),
            later => Ok(later),
        })?;
        let value = match verb {
            Verb::Remove => Operand::Known(Value::NULL),
            _ => keys.required("value", |value| compiler.operand(value))?,
        };
        Ok(Self { verb, field, value, condition: keys.optional("condition", |own| compiler.operand(own))? })
    }
}

pub fn require_writable(field: &Field) -> Result<(), Error> {
    match field {
        Field::Member(_) | Field::Alias { .. } => Ok(()),
        _ => Err(fault("Only tags, an identity, a kind and an alias can be changed")),
    }
}

/// A fixed word, which may come from a parameter. `None` while that has no value.
pub fn word<T: TryFrom<String, Error = String>>(written: &Value, compiler: &Compiler<'_>) -> Result<Option<T>, Error> {
    match compiler.operand(written)? {
        Operand::Known(word) => keys::keyword(&word).map(Some),
        Operand::Later(own)
            if compiler.values.is_none() && own.calls().iter().all(|(name, _)| *name == "parameters") =>
        {
            Ok(None)
        }
        Operand::Later(_) => Err(fault("The value must follow from the parameters alone")),
    }
}
