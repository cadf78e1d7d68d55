//! Dates, with ISO 8601 durations and .NET's formats.

use std::fmt::Write;

use time::format_description::well_known::{Iso8601, Rfc2822};
use time::{Date, Duration, OffsetDateTime, PrimitiveDateTime, UtcDateTime, format_description};

use super::arguments::Body::Computes;
use super::arguments::{Arguments, Function, Given};
use crate::template::error::Error;

pub static ALL: &[Function] = &[
    Function("dateTimeAdd", 2..=3, Computes(add)),
    Function("dateTimeToEpoch", 1..=1, Computes(|arguments| Ok(time_in(arguments)?.unix_timestamp().into()))),
    Function("dateTimeFromEpoch", 1..=1, Computes(from_epoch)),
];

const DEFAULT_FORMAT: &str = "yyyy-MM-ddTHH:mm:ssZ";
const DAY: f64 = 86_400.0;

fn time_in(arguments: &Arguments<'_>) -> Result<UtcDateTime, Error> {
    arguments.budget.spend(20)?;
    parse_time(arguments.text(0)?.trim()).ok_or_else(|| arguments.wrong(0, "a time such as 2024-01-31T10:00:00Z"))
}

/// A time without an offset is in UTC.
pub fn parse_time(text: &str) -> Option<UtcDateTime> {
    let iso = text.replacen(' ', "T", 1);
    if let Ok(time) = OffsetDateTime::parse(&iso, &Iso8601::DEFAULT).or_else(|_| OffsetDateTime::parse(text, &Rfc2822))
    {
        return time.checked_to_utc();
    }
    // What utcNow() gives in its formats 'd' and 'G'.
    let american = |pattern| format_description::parse_borrowed::<2>(pattern).ok();
    let (date, time) = (american("[month]/[day]/[year]")?, american("[month]/[day]/[year] [hour]:[minute]:[second]")?);
    let local = PrimitiveDateTime::parse(&iso, &Iso8601::DEFAULT).or_else(|_| PrimitiveDateTime::parse(text, &time));
    let day = || Date::parse(text, &Iso8601::DEFAULT).or_else(|_| Date::parse(text, &date)).map(Date::midnight);
    Some(local.or_else(|_| day()).ok()?.as_utc())
}

/// As in Azure, a month is 30 days, and twelve are a year of 365.
fn parse_duration(text: &str) -> Option<Duration> {
    let (sign, text) = text.strip_prefix('-').map_or((1.0, text), |rest| (-1.0, rest));
    let (mut days, mut clock) = text.strip_prefix('P').map(|rest| rest.split_once('T').unwrap_or((rest, "")))?;
    let take = |rest: &mut &str, (unit, seconds): (char, f64)| {
        let Some((number, after)) = rest.split_once(unit) else { return Some(0.0) };
        *rest = after;
        let is_number = number.bytes().all(|byte| byte.is_ascii_digit() || (byte == b'.' && unit == 'S'));
        number.parse::<f64>().ok().filter(|_| is_number).map(|number| number * seconds)
    };
    let mut seconds = 0.0;
    let months = 12.0 * take(&mut days, ('Y', 1.0))? + take(&mut days, ('M', 1.0))?;
    seconds += (months.div_euclid(12.0) * 365.0 + months.rem_euclid(12.0) * 30.0) * DAY;
    for unit in [('W', 7.0 * DAY), ('D', DAY)] {
        seconds += take(&mut days, unit)?;
    }
    for unit in [('H', 3_600.0), ('M', 60.0), ('S', 1.0)] {
        seconds += take(&mut clock, unit)?;
    }
    let is_whole = days.is_empty() && clock.is_empty() && !text.ends_with(['P', 'T']);
    Duration::checked_seconds_f64(sign * seconds).filter(|_| is_whole)
}

fn add(arguments: &Arguments<'_>) -> Given {
    let span = parse_duration(arguments.text(1)?.trim());
    let span = span.ok_or_else(|| arguments.wrong(1, "an ISO 8601 duration such as P1D or -PT2H"))?;
    let time = time_in(arguments)?.checked_add(span).filter(|time| time.year() > 0);
    let time = time.ok_or_else(|| arguments.failed("the result is not between the years 1 and 9999"))?;
    let text = format_time(time, arguments.optional(2, Arguments::text)?.unwrap_or(DEFAULT_FORMAT));
    Ok(text.ok_or_else(|| arguments.wrong(2, "a .NET format for times"))?.into())
}

fn from_epoch(arguments: &Arguments<'_>) -> Given {
    let time = UtcDateTime::from_unix_timestamp(arguments.int(0)?).ok().filter(|time| time.year() > 0);
    let text = time.and_then(|time| format_time(time, DEFAULT_FORMAT));
    Ok(text.ok_or_else(|| arguments.wrong(0, "a time between the years 1 and 9999"))?.into())
}

/// What the formats of one letter stand for in the invariant culture.
fn standard_format(letter: &str) -> Option<&'static str> {
    Some(match letter {
        "d" => "MM/dd/yyyy",
        "D" => "dddd, dd MMMM yyyy",
        "f" => "dddd, dd MMMM yyyy HH:mm",
        "F" | "U" => "dddd, dd MMMM yyyy HH:mm:ss",
        "g" => "MM/dd/yyyy HH:mm",
        "G" => "MM/dd/yyyy HH:mm:ss",
        "m" | "M" => "MMMM dd",
        "o" | "O" => "yyyy-MM-ddTHH:mm:ss.fffffffK",
        "r" | "R" => "ddd, dd MMM yyyy HH:mm:ss 'GMT'",
        "s" => "yyyy-MM-ddTHH:mm:ss",
        "t" => "HH:mm",
        "T" => "HH:mm:ss",
        "u" => "yyyy-MM-dd HH:mm:ssZ",
        "y" | "Y" => "yyyy MMMM",
        _ => return None,
    })
}

/// `None` if `format` is not one of .NET's.
pub fn format_time(time: UtcDateTime, format: &str) -> Option<String> {
    let mut rest = match format.len() {
        0 => DEFAULT_FORMAT,
        1 => standard_format(format)?,
        2..=1_000 => format,
        _ => return None,
    };
    let mut text = String::new();
    while let Some(symbol) = rest.chars().next() {
        let after = &rest[symbol.len_utf8()..];
        rest = match symbol {
            '%' => after,
            '\'' | '"' => after.split_once(symbol).map(|(quoted, after)| (text.push_str(quoted), after).1)?,
            '\\' => after.chars().next().map(|escaped| (text.push(escaped), &after[escaped.len_utf8()..]).1)?,
            _ => {
                let after = after.trim_start_matches(symbol);
                write_field(&mut text, time, symbol, (rest.len() - after.len()) / symbol.len_utf8())?;
                after
            }
        };
    }
    Some(text)
}

/// Writes what a run of `count` times `symbol` stands for.
fn write_field(text: &mut String, time: UtcDateTime, symbol: char, count: usize) -> Option<()> {
    let number = |number: u8| format!("{number:00$}", count.min(2));
    let name = |name: String| if count == 3 { name.chars().take(3).collect() } else { name };
    let fraction = || format!("{:09}", time.nanosecond()).get(..count).filter(|_| count <= 7).map(str::to_owned);
    let field = match (symbol, count) {
        ('y', 1..=2) => number((time.year() % 100) as u8),
        ('y', _) => format!("{:0count$}", time.year()),
        ('M', 1..=2) => number(time.month().into()),
        ('M', _) => name(time.month().to_string()),
        ('d', 1..=2) => number(time.day()),
        ('d', _) => name(time.weekday().to_string()),
        ('H', _) => number(time.hour()),
        ('h', _) => number((time.hour() + 11) % 12 + 1),
        ('m', _) => number(time.minute()),
        ('s', _) => number(time.second()),
        ('f', _) => fraction()?,
        ('F', _) => fraction()?.trim_end_matches('0').to_owned(),
        ('t', _) => (if time.hour() < 12 { "AM" } else { "PM" })[..count.min(2)].to_owned(),
        ('z', 1..=2) => format!("+{}", number(0)),
        ('z' | 'K', _) => "+00:00".to_owned(),
        _ => symbol.to_string().repeat(count),
    };
    text.write_str(&field).ok()
}
