//! Lets the protocol's values stand in other messages, as the bytes of their protobuf form.

use prost::Message;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use super::expr::{decode_predicate, encode_predicate};
use super::{Decoder, Encoder};
use crate::protocol::{Description, Expr, MAX_MESSAGE_BYTES, v1};
use crate::relation::Predicate;

macro_rules! as_protobuf {
    ($type:ty, $encode:expr, $decode:expr) => {
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                let message = $encode(self).map_err(ser::Error::custom)?;
                to.serialize_bytes(&message.encode_to_vec())
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                let message = Message::decode(<&[u8]>::deserialize(from)?);
                $decode(message.map_err(de::Error::custom)?).map_err(de::Error::custom)
            }
        }
    };
}

as_protobuf!(Predicate, |own| encode_predicate(own, 0), |message| {
    decode_predicate(message, 0)
});
as_protobuf!(
    Expr,
    |own| Encoder::for_link(f64::INFINITY, true).expr(own),
    |message| Decoder::new(MAX_MESSAGE_BYTES).expr(message)
);
as_protobuf!(
    Description,
    |own: &Description| v1::Description::try_from(own.clone()),
    <Description as TryFrom<v1::Description>>::try_from
);
