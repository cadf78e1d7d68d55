//! A report as text, JSON and JUnit XML.

use std::io;

use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};
use serde_json::json;

use super::report::{Judgement, Report, Verdict};

impl Report {
    pub fn text(&self) -> String {
        let (judgements, mut lines) = (self.judgements(), Vec::new());
        for Judgement { id, statement, verdict, reasons, .. } in &judgements {
            let head = format!("{:<8}{id:<22}", label(*verdict));
            if *verdict == Verdict::Skipped {
                lines.push(head + &reasons.join("; "));
            } else {
                lines.push(head + statement);
                lines.extend(reasons.iter().map(|reason| format!("{:30}skipped for {reason}", "")));
            }
        }
        // Failures come last, where a terminal still shows them.
        for verdict in [Verdict::Warning, Verdict::Fail] {
            let breached = judgements.iter().filter(|judgement| judgement.verdict == verdict);
            lines.extend(
                breached.map(|judgement| format!("\n{} {}\n{}", label(verdict), judgement.id, account(judgement))),
            );
        }
        lines.push(String::new());
        lines.extend(self.leftovers.iter().map(|left| format!("not deleted in {}: {}", left.location, left.id)));
        let [passed, failed, warned, skipped] = self.counts();
        lines.push(format!(
            "{} {}: {passed} passed, {failed} failed, {warned} warned, {skipped} skipped ({} calls, {:.1} s)",
            self.namespace,
            self.api_version,
            self.calls,
            self.took.as_secs_f64()
        ));
        lines.join("\n")
    }

    pub fn write_json(&self, file: impl io::Write) -> io::Result<()> {
        let [passed, failed, warned, skipped] = self.counts();
        let report = json!({
            "provider": self.namespace,
            "apiVersion": self.api_version,
            "interrupted": self.was_interrupted,
            "summary": { "pass": passed, "fail": failed, "warning": warned, "skipped": skipped },
            "rules": self.judgements(),
            "leftovers": self.leftovers,
        });
        Ok(serde_json::to_writer_pretty(file, &report)?)
    }

    /// JUnit has no warnings, so one is a test that passes with some output.
    pub fn write_junit(&self, file: impl io::Write) -> io::Result<()> {
        let mut xml = Writer::new_with_indent(file, b' ', 2);
        xml.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
        let (judgements, [_, failed, _, skipped]) = (self.judgements(), self.counts());
        let totals = [
            ("name", self.namespace.clone()),
            ("tests", judgements.len().to_string()),
            ("failures", failed.to_string()),
            ("errors", "0".to_owned()),
            ("skipped", skipped.to_string()),
            ("time", format!("{:.3}", self.took.as_secs_f64())),
        ];
        xml.create_element("testsuites").write_inner_content(|xml| {
            let suite = xml.create_element("testsuite");
            let suite = suite.with_attributes(totals.iter().map(|(name, value)| (*name, value.as_str())));
            let cases = |xml: &mut Writer<_>| judgements.iter().try_for_each(|one| self.write_case(xml, one));
            suite.write_inner_content(cases).map(drop)
        })?;
        Ok(())
    }

    fn write_case<W: io::Write>(&self, xml: &mut Writer<W>, judgement: &Judgement<'_>) -> io::Result<()> {
        let names = [("classname", self.namespace.as_str()), ("name", judgement.id)];
        let case = xml.create_element("testcase").with_attributes(names);
        let (element, message, text) = match judgement.verdict {
            Verdict::Pass => return case.write_empty().map(drop),
            Verdict::Fail => ("failure", Some(judgement.statement.to_owned()), account(judgement)),
            Verdict::Warning => ("system-out", None, format!("warning\n{}", account(judgement))),
            Verdict::Skipped => ("skipped", Some(judgement.reasons.join("; ")), String::new()),
        };
        let detail = |xml: &mut Writer<W>| {
            let detail = xml.create_element(element).with_attributes(message.as_deref().map(|text| ("message", text)));
            detail.write_text_content(BytesText::new(&text)).map(drop)
        };
        case.write_inner_content(detail).map(drop)
    }

    fn counts(&self) -> [usize; 4] {
        [Verdict::Pass, Verdict::Fail, Verdict::Warning, Verdict::Skipped].map(|verdict| self.count(verdict))
    }
}

fn label(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Pass => "pass",
        Verdict::Fail => "FAIL",
        Verdict::Warning => "warning",
        Verdict::Skipped => "skipped",
    }
}

/// The first finding in full, and the others in a line each.
fn account(judgement: &Judgement<'_>) -> String {
    let mut rows = vec![("wanted", judgement.statement.to_owned())];
    for (position, finding) in judgement.findings.iter().enumerate() {
        let (evidence, is_first) = (finding.evidence, position == 0);
        rows.push((if is_first { "found" } else { "also" }, format!("{}: {}", finding.place, evidence.problem)));
        if is_first {
            rows.extend([("request", evidence.request.clone()), ("response", evidence.response.clone())]);
        }
    }
    let rows = rows.iter().map(|(title, text)| format!("  {title:<10}{}", text.replace('\n', "\n            ")));
    rows.collect::<Vec<_>>().join("\n")
}
