//! Tables, and figures beside their goals.

use std::path::Path;
use std::time::Duration;

use clap::ValueEnum;
use serde::Serialize;

use crate::Fallible;

pub const MB: f64 = 1e6;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    AtMost(f64),
    AtLeast(f64),
    Under(f64),
}

#[derive(Serialize)]
struct Figure {
    name: String,
    value: f64,
    goal: Option<Goal>,
    met: Option<bool>,
}

#[derive(Default, Serialize)]
pub struct Scorecard {
    figures: Vec<Figure>,
    /// Runs that broke off.
    errors: Vec<String>,
}

impl Scorecard {
    pub fn judge(&mut self, name: impl Into<String>, value: f64, goal: Goal) {
        let met = match goal {
            Goal::AtMost(bound) => value <= bound,
            Goal::AtLeast(bound) => value >= bound,
            Goal::Under(bound) => value < bound,
        };
        self.figures.push(Figure { name: name.into(), value, goal: Some(goal), met: Some(met && value.is_finite()) });
    }

    /// A figure that has no goal of its own.
    pub fn note(&mut self, name: impl Into<String>, value: f64) {
        self.figures.push(Figure { name: name.into(), value, goal: None, met: None });
    }

    /// An error fails the whole, but lets the other runs go on.
    pub fn conclude(&mut self, run: &str, outcome: Fallible) {
        if let Err(error) = outcome {
            eprintln!("{run} failed: {error}");
            self.errors.push(format!("{run}: {error}"));
        }
    }

    /// Prints and saves the figures, and fails if any missed its goal.
    pub fn publish(self, file: &Path) -> Fallible {
        print_table(&["", "measured", "goal", ""], self.figures.iter().map(Figure::cells));
        save(file, &serde_json::to_string_pretty(&self)?)?;
        let missed = self.figures.iter().filter(|figure| figure.met == Some(false));
        let faults: Vec<_> = missed.map(|figure| format!("missed: {}", figure.name)).chain(self.errors).collect();
        if faults.is_empty() { Ok(()) } else { Err(faults.join("\n       ").into()) }
    }
}

impl Figure {
    fn cells(&self) -> Vec<String> {
        let goal = self.goal.map(|goal| match goal {
            Goal::AtMost(bound) => format!("<= {}", number(bound)),
            Goal::AtLeast(bound) => format!(">= {}", number(bound)),
            Goal::Under(bound) => format!("< {}", number(bound)),
        });
        let verdict = self.met.map_or("", |met| if met { "met" } else { "MISSED" });
        vec![self.name.clone(), number(self.value), goal.unwrap_or_default(), verdict.to_owned()]
    }
}

pub fn print_table(heading: &[&str], rows: impl Iterator<Item = Vec<String>>) {
    let rows: Vec<_> = std::iter::once(heading.iter().map(|&cell| cell.to_owned()).collect()).chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    println!();
    for row in &rows {
        let rest = (1..row.len()).map(|column| format!("  {:>1$}", row[column], width(column)));
        println!("{}", format!("{:2$}{}", row[0], rest.collect::<String>(), width(0)).trim_end());
    }
    println!();
}

pub fn save(file: &Path, text: &str) -> Fallible {
    std::fs::write(file, text).map_err(|error| format!("cannot write {}: {error}", file.display()))?;
    eprintln!("wrote {}", file.display());
    Ok(())
}

pub fn number(value: f64) -> String {
    let decimals = match value.abs() {
        size if size >= 1000.0 || size.fract() == 0.0 => 0,
        10.0.. => 1,
        0.1.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        count => values[(count - 1) / 2].midpoint(values[count / 2]),
    }
}

/// As the command line spells it.
pub fn name_of(choice: &impl ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

/// Naming none means all.
pub fn chosen<T: ValueEnum>(named: &[T]) -> &[T] {
    if named.is_empty() { T::value_variants() } else { named }
}

/// Reads "90s", "10m", or a bare number of seconds.
pub fn duration(text: &str) -> Fallible<Duration> {
    let span = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds)?,
        Err(_) => humantime::parse_duration(text)?,
    };
    if span.is_zero() { Err("it must be longer than zero".into()) } else { Ok(span) }
}
