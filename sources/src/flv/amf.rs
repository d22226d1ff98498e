//! AMF0, in which RTMP's commands and FLV's script data are written.

use bytes::{Buf, BufMut};

const NUMBER: u8 = 0;
const BOOLEAN: u8 = 1;
const STRING: u8 = 2;
const OBJECT: u8 = 3;
const NULL: u8 = 5;
const UNDEFINED: u8 = 6;
const REFERENCE: u8 = 7;
const ECMA_ARRAY: u8 = 8;
const OBJECT_END: u8 = 9;
const STRICT_ARRAY: u8 = 10;
const DATE: u8 = 11;
const LONG_STRING: u8 = 12;

const MAX_DEPTH: usize = 8;
const MAX_VALUES: usize = 4096;

/// Values that are of no use to us are read as `Null`.
#[derive(Clone)]
pub(super) enum Value<'a> {
    Number(f64),
    Boolean(bool),
    Text(&'a [u8]),
    Object(Vec<(&'a [u8], Value<'a>)>),
    Null,
}

impl<'a> Value<'a> {
    pub(super) fn number(&self) -> Option<f64> {
        match self {
            Value::Number(number) => Some(*number),
            _ => None,
        }
    }

    pub(super) fn text(&self) -> Option<&'a str> {
        match self {
            Value::Text(text) => str::from_utf8(text).ok(),
            _ => None,
        }
    }

    /// `Null` unless this is an object with that property.
    pub(super) fn property(&self, name: &str) -> &Value<'a> {
        let Value::Object(properties) = self else {
            return &Value::Null;
        };
        let found = properties.iter().find(|(key, _)| *key == name.as_bytes());
        found.map_or(&Value::Null, |(_, value)| value)
    }

    fn write(&self, output: &mut Vec<u8>) {
        match self {
            Value::Number(number) => {
                output.put_u8(NUMBER);
                output.put_f64(*number);
            }
            Value::Boolean(flag) => output.put_slice(&[BOOLEAN, u8::from(*flag)]),
            Value::Text(text) => {
                output.put_u8(STRING);
                write_text(text, output);
            }
            Value::Object(properties) => {
                output.put_u8(OBJECT);
                for (name, value) in properties {
                    write_text(name, output);
                    value.write(output);
                }
                output.put_slice(&[0, 0, OBJECT_END]);
            }
            Value::Null => output.put_u8(NULL),
        }
    }
}

fn write_text(text: &[u8], output: &mut Vec<u8>) {
    output.put_u16(text.len() as u16);
    output.put_slice(text);
}

pub(super) fn encode(values: &[Value<'_>]) -> Vec<u8> {
    let mut output = Vec::new();
    for value in values {
        value.write(&mut output);
    }
    output
}

/// The values up to the first that cannot be read.
pub(super) fn decode(bytes: &[u8]) -> Vec<Value<'_>> {
    let mut decoder = Decoder {
        rest: bytes,
        values_left: MAX_VALUES,
    };
    std::iter::from_fn(|| decoder.value(0)).collect()
}

struct Decoder<'a> {
    rest: &'a [u8],
    values_left: usize,
}

impl<'a> Decoder<'a> {
    fn value(&mut self, depth: usize) -> Option<Value<'a>> {
        self.values_left = self.values_left.checked_sub(1)?;
        if depth > MAX_DEPTH {
            return None;
        }
        match self.rest.try_get_u8().ok()? {
            NUMBER => self.rest.try_get_f64().ok().map(Value::Number),
            BOOLEAN => Some(Value::Boolean(self.rest.try_get_u8().ok()? != 0)),
            STRING => self.text(2).map(Value::Text),
            LONG_STRING => self.text(4).map(Value::Text),
            OBJECT => self.object(depth),
            ECMA_ARRAY => {
                // Writers get its count wrong, and it ends as an object does.
                self.skip(4)?;
                self.object(depth)
            }
            STRICT_ARRAY => {
                for _ in 0..self.rest.try_get_u32().ok()? {
                    self.value(depth + 1)?;
                }
                Some(Value::Null)
            }
            NULL | UNDEFINED => Some(Value::Null),
            REFERENCE => self.skip(2),
            DATE => self.skip(10),
            _ => None,
        }
    }

    fn skip(&mut self, count: usize) -> Option<Value<'a>> {
        self.rest.split_off(..count).map(|_| Value::Null)
    }

    fn text(&mut self, length_bytes: usize) -> Option<&'a [u8]> {
        let length = self.rest.try_get_uint(length_bytes).ok()?;
        self.rest.split_off(..length as usize)
    }

    fn object(&mut self, depth: usize) -> Option<Value<'a>> {
        let mut properties = Vec::new();
        while !self.rest.is_empty() {
            let name = self.text(2)?;
            if name.is_empty() && self.rest.first() == Some(&OBJECT_END) {
                self.skip(1)?;
                break;
            }
            properties.push((name, self.value(depth + 1)?));
        }
        Some(Value::Object(properties))
    }
}
