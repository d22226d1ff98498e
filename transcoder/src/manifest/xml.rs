//! Short ways to write the MPD's elements.

use std::io;

use quick_xml::Writer;
use quick_xml::events::BytesText;

pub(super) type Xml = Writer<Vec<u8>>;
pub(super) type Attribute = (&'static str, String);

pub(super) fn element(
    xml: &mut Xml,
    name: &str,
    attributes: &[Attribute],
    children: impl FnOnce(&mut Xml) -> io::Result<()>,
) -> io::Result<()> {
    xml.create_element(name)
        .with_attributes(borrowed(attributes))
        .write_inner_content(children)?;
    Ok(())
}

pub(super) fn leaf(xml: &mut Xml, name: &str, attributes: &[Attribute]) -> io::Result<()> {
    xml.create_element(name)
        .with_attributes(borrowed(attributes))
        .write_empty()?;
    Ok(())
}

pub(super) fn text_element(xml: &mut Xml, name: &str, text: &str) -> io::Result<()> {
    xml.create_element(name)
        .write_text_content(BytesText::new(text))?;
    Ok(())
}

/// An element of the MPD's `DescriptorType`.
pub(super) fn descriptor(
    xml: &mut Xml,
    name: &str,
    scheme: &str,
    value: impl ToString,
) -> io::Result<()> {
    let attributes = [("schemeIdUri", scheme.into()), ("value", value.to_string())];
    leaf(xml, name, &attributes)
}

fn borrowed(attributes: &[Attribute]) -> impl Iterator<Item = (&str, &str)> {
    attributes
        .iter()
        .map(|(name, value)| (*name, value.as_str()))
}
