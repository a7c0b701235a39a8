//! Reads typed tables out of plain values.
//!
//! TOML and JSON both pass through here, so they accept the same spellings and give the same errors.
//! Unlike the readers of `toml_edit` and `serde_json`, this one tracks the path to an error and ignores the case of keywords.

use serde::de::{self, DeserializeSeed, Error as _, IntoDeserializer, Unexpected, Visitor};
use serde::forward_to_deserialize_any;
use serde_json::{Map, Value};

use super::invalid::Invalid;
use crate::text::excerpt;

/// A table before it is given a type.
pub(crate) type Fields = Map<String, Value>;

pub(crate) fn read<T: de::DeserializeOwned>(value: &Value) -> Result<T, Invalid> {
    T::deserialize(Reader(value))
}

/// The fields of a value that must be a table.
pub(crate) fn fields(value: &Value) -> Result<&Fields, Invalid> {
    value.as_object().ok_or_else(|| Reader(value).wrong_type("a table"))
}

struct Reader<'a>(&'a Value);

impl Reader<'_> {
    fn wrong_type(&self, expected: &str) -> Invalid {
        let number;
        let found = match self.0 {
            Value::Null => Unexpected::Unit,
            Value::Bool(flag) => Unexpected::Bool(*flag),
            Value::Number(value) => {
                number = format!("number {value}");
                Unexpected::Other(&number)
            }
            Value::String(text) => Unexpected::Str(text),
            Value::Array(_) => Unexpected::Seq,
            Value::Object(_) => Unexpected::Map,
        };
        Invalid::invalid_type(found, &expected)
    }

    fn whole_number(&self, max: u64) -> Result<u64, Invalid> {
        let quotes = if self.0.is_string() { ", without quotes" } else { "" };
        let fitting = self.0.as_u64().filter(|&number| number <= max);
        fitting.ok_or_else(|| self.wrong_type(&format!("a whole number from 0 to {max}{quotes}")))
    }
}

macro_rules! whole_numbers {
    ($($method:ident: $most:expr),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
            visitor.visit_u64(self.whole_number($most as u64)?)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Reader<'_> {
    type Error = Invalid;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        match self.0 {
            Value::Null => visitor.visit_unit(),
            Value::Bool(flag) => visitor.visit_bool(*flag),
            Value::Number(number) => match number.as_i64() {
                Some(whole) => visitor.visit_i64(whole),
                None => visitor.visit_f64(number.as_f64().unwrap_or(f64::NAN)),
            },
            Value::String(text) => visitor.visit_str(text.trim()),
            Value::Array(items) => visitor.visit_seq(Items(items.iter().enumerate())),
            Value::Object(_) => self.deserialize_map(visitor),
        }
    }

    // TOML has no integer above `i64::MAX`.
    whole_numbers!(deserialize_u8: u8::MAX, deserialize_u16: u16::MAX, deserialize_u32: u32::MAX, deserialize_u64: i64::MAX);

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        visitor.visit_bool(self.0.as_bool().ok_or_else(|| self.wrong_type("true or false, without quotes"))?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Invalid> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        match self.0 {
            Value::Array(_) => self.deserialize_any(visitor),
            Value::String(item) => Err(self.wrong_type(&format!("a list, as in [\"{}\"]", excerpt(item)))),
            _ => Err(self.wrong_type("a list in square brackets")),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        visitor.visit_map(Entries { rest: fields(self.0)?.iter(), current: None, known: None })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        known: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Invalid> {
        visitor.visit_map(Entries { rest: fields(self.0)?.iter(), current: None, known: Some(known) })
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        words: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Invalid> {
        let typed = self.0.as_str().ok_or_else(|| self.wrong_type(&format!("one of {words:?}")))?.trim();
        let word = words.iter().find(|word| word.eq_ignore_ascii_case(&typed.replace('_', "-")));
        visitor.visit_enum(word.copied().unwrap_or(typed).into_deserializer())
    }

    forward_to_deserialize_any! {
        i8 i16 i32 i64 f32 f64 char str string bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }
}

struct Items<'a>(std::iter::Enumerate<std::slice::Iter<'a, Value>>);

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Invalid;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Invalid> {
        let item = self.0.next();
        item.map(|(index, item)| seed.deserialize(Reader(item)).map_err(|fault| fault.under(index)))
            .transpose()
    }
}

struct Entries<'a> {
    rest: serde_json::map::Iter<'a>,
    current: Option<(&'a String, &'a Value)>,
    /// The fields of a struct. A map has none, and its keys may be numbers, as in `{ 0 = "2001:db8::/64" }`.
    known: Option<&'static [&'static str]>,
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Invalid;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Invalid> {
        // A known field that is null counts as left out.
        let known = self.known.unwrap_or_default();
        self.current = self.rest.find(|(key, value)| !(value.is_null() && known.contains(&key.as_str())));
        let Some((key, _)) = self.current else { return Ok(None) };
        if self.known.is_some() {
            return seed.deserialize(key.as_str().into_deserializer()).map(Some);
        }
        let value = key.parse::<u64>().map_or_else(|_| Value::from(key.as_str()), Value::from);
        seed.deserialize(Reader(&value)).map(Some).map_err(|fault| fault.under(key.as_str()))
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Invalid> {
        let (key, value) = self.current.take().ok_or_else(|| Invalid::custom("a value without a key"))?;
        seed.deserialize(Reader(value)).map_err(|fault| fault.under(key.as_str()))
    }
}
