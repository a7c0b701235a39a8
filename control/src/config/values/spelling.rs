//! Macros for the types whose values are written as text.

use std::fmt::{self, Display};
use std::str::FromStr;

use crate::text::excerpt;

/// Gives a `FromStr` and `Display` type its serde and OpenAPI forms. A parse error is "cause; fix".
///
/// The pattern, if any, describes the canonical spelling, which `Display` must produce.
macro_rules! text_value {
    ($type:ty, $what:literal, [$example:literal $(, $more:literal)*] $(, $pattern:literal)?) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let expected = concat!($what, " in quotes, such as \"", $example, "\"");
                deserializer.deserialize_str($crate::config::values::Parse(expected, std::marker::PhantomData))
            }
        }

        impl utoipa::PartialSchema for $type {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                utoipa::openapi::ObjectBuilder::new()
                    .schema_type(utoipa::openapi::Type::String)
                    .description(Some($what))
                    .min_length(Some(1))
                    $(.pattern(Some($pattern)))?
                    .examples([$example $(, $more)*])
                    .into()
            }
        }

        impl utoipa::ToSchema for $type {}
    };
}
pub(crate) use text_value;

/// Implements `Display` for newtypes by delegating to the inner value.
macro_rules! display_as_inner {
    ($($type:ty),*) => {$(
        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(&self.0, f)
            }
        }
    )*};
}
pub(crate) use display_as_inner;

pub(crate) struct Parse<T>(pub(crate) &'static str, pub(crate) std::marker::PhantomData<T>);

impl<T: FromStr<Err: Display>> serde::de::Visitor<'_> for Parse<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}

/// The error for text that is not a valid `what`.
pub(crate) fn not_a(what: &str, text: &str, fix: impl Display) -> String {
    format!("\"{}\" is not {what}; {fix}", excerpt(text))
}
