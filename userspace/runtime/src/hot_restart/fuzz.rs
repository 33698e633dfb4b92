//! The fuzz target's view of the control channel.

use std::io::Write;
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::control_channel::ControlChannel;
use super::protocol::{HandoverState, Hello, Parked, Step};

/// Less than a socket takes without a reader.
const LONGEST_INPUT: usize = 32 << 10;

/// The messages in `bytes` up to the first error, when they arrive `pace` at a time.
fn messages<T: DeserializeOwned>(bytes: &[u8], pace: usize) -> Vec<T> {
    let (mut writer, reader) = UnixStream::pair().expect("no socket pair");
    let (mut channel, mut found) = (ControlChannel::new(reader), Vec::new());
    for piece in bytes.chunks(pace) {
        writer.write_all(piece).expect("the socket is full");
        while let Some(outcome) = channel.try_receive().transpose() {
            match outcome {
                Ok((message, _)) => found.push(message),
                Err(_) => return found,
            }
        }
    }
    found
}

/// Reads `data` as every kind of message, and returns how many messages it has.
///
/// # Panics
/// The messages depend on how the bytes are cut up.
pub fn read_as_control_messages(data: &[u8]) -> usize {
    let Some((pace, bytes)) = data[..data.len().min(LONGEST_INPUT)].split_first() else {
        return 0;
    };
    let whole = messages::<Value>(bytes, LONGEST_INPUT);
    assert_eq!(messages::<Value>(bytes, usize::from(*pace) + 1), whole);
    messages::<Hello>(bytes, LONGEST_INPUT);
    messages::<Step>(bytes, LONGEST_INPUT);
    messages::<Result<Parked, String>>(bytes, LONGEST_INPUT);
    messages::<Result<HandoverState, String>>(bytes, LONGEST_INPUT);
    whole.len()
}

#[cfg(test)]
mod tests {
    use super::read_as_control_messages;

    #[test]
    fn no_damage_to_a_message_panics_or_depends_on_the_pace() {
        let mut input = vec![2];
        for (json, descriptors) in [
            (r#"{"version":1}"#, 0u32),
            (r#"{"Begin":[0]}"#, 1),
            (r#""Commit""#, 0),
        ] {
            input.extend(
                [json.len() as u32, descriptors]
                    .map(u32::to_le_bytes)
                    .concat(),
            );
            input.extend(vec![0; descriptors as usize]);
            input.extend(json.bytes());
        }
        assert_eq!(read_as_control_messages(&input), 3);
        for position in 0..input.len() {
            assert!(read_as_control_messages(&input[..position]) < 3);
            for bit in 0..8 {
                let mut damaged = input.clone();
                damaged[position] ^= 1 << bit;
                read_as_control_messages(&damaged);
            }
        }
    }
}
