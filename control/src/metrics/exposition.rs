//! Writes series in the Prometheus text format, one metric at a time.

use prometheus::TextEncoder;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

pub(super) struct Exposition {
    text: String,
    outcome: prometheus::Result<()>,
}

impl Exposition {
    pub(super) fn new() -> Self {
        Self { text: String::new(), outcome: Ok(()) }
    }

    pub(super) fn finish(self) -> prometheus::Result<String> {
        self.outcome.map(|()| self.text)
    }

    /// A counter if its name ends in `_total`, and else a gauge.
    pub(super) fn family<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&'static str; N],
    ) -> Family<'_, N> {
        let mut family = MetricFamily::default();
        family.set_name(format!("slimwire_{name}"));
        family.set_help(help.to_owned());
        family.set_field_type(if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE });
        Family { page: self, family, labels }
    }
}

/// The series of one metric. They are written out when it is dropped.
pub(super) struct Family<'a, const N: usize> {
    page: &'a mut Exposition,
    family: MetricFamily,
    labels: [&'static str; N],
}

impl<const N: usize> Family<'_, N> {
    pub(super) fn each<T>(mut self, items: impl IntoIterator<Item = T>, add: impl Fn(&mut Self, T)) {
        items.into_iter().for_each(|item| add(&mut self, item));
    }

    pub(super) fn add(&mut self, labels: [&str; N], value: u64) {
        self.add_real(labels, value as f64);
    }

    pub(super) fn add_real(&mut self, labels: [&str; N], value: f64) {
        let pairs = self.labels.iter().zip(labels).map(|(&name, value)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.to_owned());
            pair.set_value(value.to_owned());
            pair
        });
        let mut metric = Metric::from_label(pairs.collect());
        if self.family.get_field_type() == MetricType::COUNTER {
            let mut counter = proto::Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        } else {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
        self.family.mut_metric().push(metric);
    }
}

impl<const N: usize> Drop for Family<'_, N> {
    fn drop(&mut self) {
        if self.page.outcome.is_ok() && !self.family.get_metric().is_empty() {
            let family = std::slice::from_ref(&self.family);
            self.page.outcome = TextEncoder::new().encode_utf8(family, &mut self.page.text);
        }
    }
}
