//! Finds a text in bytes that arrive in pieces, without keeping the pieces (Knuth-Morris-Pratt).

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Needle {
    bytes: Box<[u8]>,
    /// For each length of a partial match, the longest shorter match that it ends with.
    fallbacks: Box<[u32]>,
}

/// How many bytes of the needle the input so far ends with.
#[derive(Clone, Copy, Debug, Default)]
pub struct Search(u32);

impl Needle {
    pub fn new(bytes: &[u8]) -> Result<Self, String> {
        if bytes.is_empty() {
            return Err("expected at least one byte".into());
        }
        let mut needle = Self {
            bytes: bytes.into(),
            fallbacks: vec![0; bytes.len() + 1].into(),
        };
        for (index, byte) in bytes.iter().enumerate().skip(1) {
            needle.fallbacks[index + 1] = needle.step(needle.fallbacks[index], *byte);
        }
        Ok(needle)
    }

    fn step(&self, mut matched: u32, byte: u8) -> u32 {
        while self.bytes[matched as usize] != byte {
            if matched == 0 {
                return 0;
            }
            matched = self.fallbacks[matched as usize];
        }
        matched + 1
    }

    pub fn is_found(&self, search: Search) -> bool {
        search.0 as usize == self.bytes.len()
    }

    /// Reads `piece` up to the end of the first match, and returns how many bytes it has read.
    pub fn advance(&self, search: &mut Search, piece: &[u8]) -> usize {
        let mut at = 0;
        while at < piece.len() && !self.is_found(*search) {
            if search.0 == 0 {
                match memchr::memchr(self.bytes[0], &piece[at..]) {
                    Some(skipped) => at += skipped,
                    None => return piece.len(),
                }
            }
            search.0 = self.step(search.0, piece[at]);
            at += 1;
        }
        at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_search_of_the_whole_text() {
        let mut random = fastrand::Rng::with_seed(25);
        for _ in 0..5000 {
            let mut word = |len| Vec::from_iter((0..random.usize(len)).map(|_| random.u8(..2)));
            let (wanted, text) = (word(1..7), word(0..40));
            let (needle, mut search) = (Needle::new(&wanted).unwrap(), Search::default());
            let pieces = text.chunks(random.usize(1..9));
            let read: usize = pieces.map(|it| needle.advance(&mut search, it)).sum();
            let end = memchr::memmem::find(&text, &wanted).map(|at| at + wanted.len());
            assert_eq!(needle.is_found(search).then_some(read), end);
        }
    }
}
