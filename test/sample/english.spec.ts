import { describe, expect, it } from '@jest/globals';
import { isCommon, wordsOf } from '../../sample/wordnet/english.js';
import { definitionsOf } from '../../sample/wordnet/wordnet.js';

const lemmas = (text: string) =>
  wordsOf(text)
    .map((word) => definitionsOf(word)[0]?.lemma)
    .join(' ');

describe("the sample's English", () => {
  it.each([
    ['dots', 'a.m., U.S. (e.g.) Ph.D. Dr. etc... miss.', 'a.m. u.s. e.g. ph.d. dr. etc. miss'],
    [
      'apostrophes',
      "o’clock ’tween jack-o'-lantern tiger’s bears'",
      "o'clock 'tween jack-o'-lantern tiger bear",
    ],
    [
      'quotes and brackets',
      `'tiger' [bear] «wolf» {fox} *owl* _elk_ ¿yak?`,
      'tiger bear wolf fox owl elk yak',
    ],
    ['accents', 'CAFÉ nai\u0308ve Œuvre ﬁsh ｃａｔ dic\u00adtion', 'cafe naive oeuvre fish cat diction'],
    [
      'hyphens',
      'well\u2011known ice-cream co-operate dog—cat--owl',
      'well-known ice cream cooperate dog cat owl',
    ],
    ['compounds', 'km/h tiger-proof cats/dogs', 'km/h tiger cat'],
    ['plurals', 'cats boxes cities leaves wives women', 'cat box city leaf wife woman'],
    ['endings', 'hoped admitted tries clinging happiest', 'hope admit try cling happy'],
    [
      'irregular forms',
      'geese went grandchildren understood mistook',
      'goose go grandchild understand mistake',
    ],
    ['the ends of an index', 'zyrian .22-caliber', 'zyrian .22-caliber'],
  ])('finds words in WordNet despite %s', (_, text, expected) => {
    expect(lemmas(text)).toBe(expected);
  });

  it('gives each word once, and leaves other scripts whole', () => {
    expect(wordsOf('Café, CAFE! 🙂 йод हिन्दी 词')).toEqual(['cafe', 'йод', 'हिन्दी', '词']);
  });

  it('tells numbers and words of grammar from those that need a lookup', () => {
    const words = wordsOf('The of he don’t won’t wouldn’t’ve it’s and/or 1984 3.14 21st U.S. has-been teh');
    expect(words.filter((word) => !isCommon(word))).toEqual(['u.s.', 'has-been', 'teh']);
  });

  it.each(['qeueu', 'qeueus', 'tiger-qeueu', 'recieve', 'queue n', '__proto__', '词'])(
    'does not define %s',
    (word) => {
      expect(definitionsOf(word)).toEqual([]);
    },
  );
});
