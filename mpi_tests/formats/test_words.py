import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from thevopt.formats.words import Words

#: Words that share long starts, and so differ only in a late cell.
WORDS = st.builds(
    lambda n, end: "x" * n + end,
    st.sampled_from([0, 6, 7, 8, 15, 126]),
    st.text("abé", min_size=1, max_size=2),
)


@given(st.lists(WORDS, max_size=200), st.sampled_from([" ", "\t ", "\n"]))
def test_words_are_those_of_split_in_their_first_order(given_words, gap):
    everyone = np.arange(len(given_words))
    for words in (Words.split((gap.join(given_words) + "\n").encode()), Words.of(given_words)):
        assert words.strings(everyone) == given_words
        some, places = words.condensed(everyone)
        assert [some[place] for place in places] == given_words
        assert list(dict.fromkeys(some)) == list(dict.fromkeys(given_words))
