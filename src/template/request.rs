//! The body of a request that deploys, validates or previews a template.

use super::error::{Cause, Error};
use super::input::Mode;
use super::json;
use super::keys::{self, Keys};
use super::value::{Members, Value};
use crate::arm::name::keyword_enum;

const PROPERTIES: [&str; 13] = [
    "mode",
    "template",
    "templateLink",
    "parameters",
    "parametersLink",
    "onErrorDeployment",
    "validationLevel",
    "whatIfSettings",
    "debugSetting",
    "expressionEvaluationOptions",
    "extensionConfigs",
    "externalInputs",
    "externalInputDefinitions",
];

keyword_enum! {
    pub enum ValidationLevel {
        Template = "Template",
        Provider = "Provider",
        ProviderNoRbac = "ProviderNoRbac",
    }
}

keyword_enum! {
    pub enum ResultFormat {
        FullResourcePayloads = "FullResourcePayloads",
        ResourceIdOnly = "ResourceIdOnly",
    }
}

keyword_enum! {
    pub enum OnErrorType {
        LastSuccessful = "LastSuccessful",
        SpecificDeployment = "SpecificDeployment",
    }
}

pub struct Request {
    pub location: Option<String>,
    pub tags: Option<Value>,
    pub mode: Mode,
    pub template: Source,
    /// If inline, the values by name.
    pub parameters: Source,
    /// What to deploy after a failure, with the name of a specific deployment.
    pub on_error: Option<(OnErrorType, Option<String>)>,
    pub validation_level: ValidationLevel,
    pub result_format: ResultFormat,
}

pub enum Source {
    Inline(Value),
    Link(Link),
}

pub struct Link {
    pub address: String,
    /// `address` is relative to the link of the template around this one.
    pub is_relative: bool,
    pub query: Option<String>,
    pub content_version: Option<String>,
}

impl Request {
    /// A nested deployment may leave out its mode.
    pub fn read(body: &Value, is_nested: bool) -> Result<Self, Error> {
        keys::refuse_unsupported(body, &[("identity", "Deployments with an identity of their own")])?;
        let keys =
            Keys::of(body, "A deployment", &["location", "tags", "properties", "identity", "id", "name", "type"])?;
        let location = keys.optional("location", plain)?.filter(|location| !location.is_empty());
        let tags = keys.optional("tags", |tags| keys::members(tags).map(|_| super::secrets::redacted(tags)))?;
        keys.required("properties", |properties| {
            let inputs = "External inputs";
            let unsupported =
                [("extensionConfigs", "Extensions"), ("externalInputs", inputs), ("externalInputDefinitions", inputs)];
            keys::refuse_unsupported(properties, &unsupported)?;
            let keys = Keys::of(properties, "A deployment's properties", &PROPERTIES)?;
            let format = |settings| {
                Keys::of(settings, "whatIfSettings", &["resultFormat"])?.optional("resultFormat", keys::keyword)
            };
            Ok(Self {
                mode: match is_nested {
                    true => keys.optional("mode", keys::keyword)?.unwrap_or(Mode::Incremental),
                    false => keys.required("mode", keys::keyword)?,
                },
                template: Source::read(keys, "template", object)?
                    .ok_or_else(|| Cause::Shape.because("A deployment needs 'template' or 'templateLink'"))?,
                parameters: Source::read(keys, "parameters", parameters)?.unwrap_or(Source::Inline(Value::NULL)),
                on_error: keys.optional("onErrorDeployment", on_error)?,
                validation_level: keys.optional("validationLevel", keys::keyword)?.unwrap_or(ValidationLevel::Provider),
                result_format: keys
                    .optional("whatIfSettings", format)?
                    .flatten()
                    .unwrap_or(ResultFormat::FullResourcePayloads),
                location,
                tags,
            })
        })
    }
}

impl Source {
    fn read(keys: Keys<'_>, name: &str, read: fn(&Value) -> Result<Value, Error>) -> Result<Option<Self>, Error> {
        // az sends empty parameters beside a link.
        let inline = keys.optional(name, read)?;
        match (inline, keys.optional(&format!("{name}Link"), Link::read)?) {
            (Some(inline), Some(_)) if inline.parts().next().is_some() => {
                Err(Cause::Shape.because(format!("A deployment takes '{name}' or '{name}Link', but not both")))
            }
            (_, Some(link)) => Ok(Some(Self::Link(link))),
            (inline, None) => Ok(inline.map(Self::Inline)),
        }
    }
}

impl Link {
    fn read(link: &Value) -> Result<Self, Error> {
        keys::refuse_unsupported(link, &[("id", "Template specs")])?;
        let keys = Keys::of(link, "A link", &["uri", "relativePath", "queryString", "contentVersion", "id"])?;
        let text =
            |name| Ok::<_, Error>(keys.optional(name, keys::text)?.filter(|text| !text.is_empty()).map(str::to_owned));
        let (address, is_relative) = match (text("uri")?, text("relativePath")?) {
            (Some(uri), None) => (uri, false),
            (None, Some(path)) => (path, true),
            _ => return Err(Cause::Shape.because("A link needs either 'uri' or 'relativePath'")),
        };
        Ok(Self { address, is_relative, query: text("queryString")?, content_version: text("contentVersion")? })
    }
}

/// Text that will be shown.
fn plain(value: &Value) -> Result<String, Error> {
    keys::text(&super::secrets::redacted(value)).map(str::to_owned)
}

/// The SDKs also take JSON in a string.
fn object(value: &Value) -> Result<Value, Error> {
    let parsed = value.as_text().map(|text| {
        let parsed =
            json::parse(text).map_err(|fault| Cause::Shape.because(format!("The string is not JSON: {fault}")))?;
        Ok(if value.is_secure() { parsed.secured() } else { parsed })
    });
    let object = parsed.unwrap_or_else(|| Ok::<_, Error>(value.clone()))?;
    keys::members(&object)?;
    Ok(object)
}

/// The values in a request's `parameters`, or in a whole parameters file.
pub fn parameters(given: &Value) -> Result<Value, Error> {
    let given = object(given)?;
    let is_file =
        ["$schema", "contentVersion"].iter().any(|key| given.get(key).is_some_and(|own| own.as_text().is_some()));
    let entries = if is_file { given.given("parameters").cloned().unwrap_or_else(|| Value::object([])) } else { given };
    let value = |entry: &Value| {
        keys::refuse_unsupported(entry, &[("reference", "Key Vault references"), ("expression", "External inputs")])?;
        if entry.as_object().is_some_and(|members| members.is_empty() || entry.get("value").is_some()) {
            return Ok(entry.get("value").cloned().unwrap_or_default());
        }
        Err(Cause::Shape.because(r#"A parameter's value is given as {"value": ...}"#))
    };
    let values = keys::members(&entries)?.iter().filter(|(_, entry)| !entry.is_null());
    let values = values.map(|(name, entry)| Ok((name.clone(), value(entry).map_err(|error| error.within(&**name))?)));
    values.collect::<Result<Members, _>>().map(Value::from)
}

fn on_error(value: &Value) -> Result<(OnErrorType, Option<String>), Error> {
    let keys = Keys::of(value, "onErrorDeployment", &["type", "deploymentName"])?;
    let kind = keys.required("type", keys::keyword)?;
    let name = (kind == OnErrorType::SpecificDeployment).then(|| keys.required("deploymentName", plain));
    Ok((kind, name.transpose()?))
}
