//! `format()`, which is .NET's composite formatting in the invariant culture.

use super::arguments::Body::Computes;
use super::arguments::{Arguments, Function, Given, MANY};
use super::strings::{length, plain_text};
use crate::template::budget::check_text_bytes;
use crate::template::error::Error;
use crate::template::value::{Kind, Value};

pub static ALL: &[Function] = &[Function("format", 1..=MANY, Computes(format))];

fn format(arguments: &Arguments<'_>) -> Given {
    let (mut rest, mut text) = (arguments.text(0)?, String::new());
    while let Some(brace) = rest.find(['{', '}']) {
        text.push_str(&rest[..brace]);
        rest = &rest[brace..];
        if rest.starts_with("{{") || rest.starts_with("}}") {
            text.push_str(&rest[..1]);
            rest = &rest[2..];
        } else {
            let item = rest.strip_prefix('{').and_then(|inside| inside.split_once('}'));
            let (item, after) = item.ok_or_else(|| malformed(arguments))?;
            text.push_str(&fill(item, arguments)?);
            check_text_bytes(text.len())?;
            rest = after;
        }
    }
    Ok((text + rest).into())
}

fn malformed(arguments: &Arguments<'_>) -> Error {
    arguments.wrong(0, "a format with items such as {0}, {0,5} or {0:D3}, and every other brace doubled")
}

/// `item` is `index[,width][:style]`.
fn fill(item: &str, arguments: &Arguments<'_>) -> Result<String, Error> {
    arguments.budget.spend(1)?;
    let (place, style) = item.split_once(':').unwrap_or((item, ""));
    let (index, width) = place.split_once(',').unwrap_or((place, "0"));
    let (Ok(index), Ok(width)) = (index.trim_end().parse::<u16>(), width.trim().parse::<i32>()) else {
        return Err(malformed(arguments));
    };
    let index = usize::from(index) + 1;
    if !arguments.has(index) {
        return Err(arguments.failed("the format has an item for which there is no argument"));
    }
    let text = styled(arguments.whole(index)?, style).ok_or_else(|| malformed(arguments))?;
    let padding = (width.unsigned_abs() as usize).saturating_sub(length(&text));
    check_text_bytes(padding)?;
    Ok(if width < 0 { text + &" ".repeat(padding) } else { " ".repeat(padding) + &text })
}

fn styled(value: &Value, style: &str) -> Option<String> {
    match value.kind() {
        Kind::Int(number) if !style.is_empty() => number_in(style, Number::Whole(*number)),
        Kind::Float(number) if !style.is_empty() => number_in(style, Number::Decimal(*number)),
        Kind::Array(_) | Kind::Object(_) => Some(value.to_json().replace('"', "'")),
        _ => Some(plain_text(value).into_owned()),
    }
}

#[derive(Clone, Copy)]
enum Number {
    Whole(i64),
    Decimal(f64),
}

impl Number {
    fn approximate(self) -> f64 {
        match self {
            Self::Whole(number) => number as f64,
            Self::Decimal(number) => number,
        }
    }

    fn sign(self) -> &'static str {
        if self.approximate() < 0.0 { "-" } else { "" }
    }

    /// The digits before and after the point.
    fn digits(self, decimals: usize) -> (String, String) {
        match self {
            Self::Whole(number) => (number.unsigned_abs().to_string(), "0".repeat(decimals)),
            Self::Decimal(number) => {
                let text = format!("{:.decimals$}", number.abs());
                let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
                (whole.to_owned(), fraction.to_owned())
            }
        }
    }

    fn fixed(self, decimals: usize, is_grouped: bool) -> String {
        let (whole, fraction) = self.digits(decimals);
        with_point(if is_grouped { grouped(&whole) } else { whole }, &fraction)
    }
}

fn with_point(whole: String, fraction: &str) -> String {
    if fraction.is_empty() { whole } else { format!("{whole}.{fraction}") }
}

fn grouped(digits: &str) -> String {
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// A letter with an optional precision is a standard style. Anything else is a picture of the number.
fn number_in(style: &str, number: Number) -> Option<String> {
    let mut symbols = style.chars();
    let letter = symbols.next()?;
    if !letter.is_ascii_alphabetic() || !symbols.as_str().bytes().all(|byte| byte.is_ascii_digit()) {
        return (style.len() <= usize::from(u8::MAX)).then(|| pictured(style, number));
    }
    let precision =
        Some(symbols.as_str()).filter(|digits| !digits.is_empty()).map(str::parse::<u8>).transpose().ok()?;
    let (sign, or) = (number.sign(), |default| precision.map_or(default, usize::from));
    Some(match (letter, number) {
        ('D' | 'd', Number::Whole(whole)) => format!("{sign}{:01$}", whole.unsigned_abs(), or(0)),
        ('X', Number::Whole(whole)) => format!("{whole:00$X}", or(0)),
        ('x', Number::Whole(whole)) => format!("{whole:00$x}", or(0)),
        ('B' | 'b', Number::Whole(whole)) => format!("{whole:00$b}", or(0)),
        ('G' | 'g', Number::Whole(whole)) => whole.to_string(),
        ('G' | 'g', Number::Decimal(decimal)) => decimal.to_string(),
        ('F' | 'f', _) => format!("{sign}{}", number.fixed(or(2), false)),
        ('N' | 'n', _) => format!("{sign}{}", number.fixed(or(2), true)),
        ('P' | 'p', _) => format!("{sign}{} %", Number::Decimal(number.approximate() * 100.0).fixed(or(2), true)),
        ('E' | 'e', _) => {
            let text = format!("{:.1$e}", number.approximate(), or(6));
            let (mantissa, exponent) = text.split_once('e')?;
            format!("{mantissa}{letter}{:+04}", exponent.parse::<i32>().ok()?)
        }
        _ => return None,
    })
}

/// In `000`, `#,##0.0#` or `00-00`, a `0` is a digit and a `#` is one that may be left out.
fn pictured(picture: &str, number: Number) -> String {
    let is_place = |symbol: char| matches!(symbol, '0' | '#');
    let places = |text: &str| text.matches(is_place).count();
    let (front, back) = picture.split_once('.').unwrap_or((picture, ""));
    let (whole, fraction) = number.digits(places(back));
    let least = front.find('0').map_or(0, |first| places(&front[first..]));
    let whole = format!("{:0>least$}", whole.trim_start_matches('0'));
    let least = back.rfind('0').map_or(0, |last| places(&back[..=last]));
    let fraction = format!("{:0<least$}", fraction.trim_end_matches('0'));

    let mut text = String::new();
    if front.trim_matches(|symbol| !is_place(symbol)).contains(',') {
        let (before, after) = (front.split(is_place).next(), front.rsplit(is_place).next());
        text.extend([before.unwrap_or_default(), &grouped(&whole), after.unwrap_or_default()]);
    } else {
        // Each place takes the digits that the places after it have no room for.
        let (mut digits, mut left) = (whole.as_str(), places(front));
        for symbol in front.chars() {
            if is_place(symbol) {
                left -= 1;
                let (own, rest) = digits.split_at(digits.len().saturating_sub(left));
                text.push_str(own);
                digits = rest;
            } else {
                text.push(symbol);
            }
        }
    }
    format!("{}{}{}", number.sign(), with_point(text, &fraction), back.replace(is_place, ""))
}
