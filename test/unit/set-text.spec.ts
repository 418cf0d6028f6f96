import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import * as fs from 'node:fs';
import { realDisk } from '../../lib/backend/file/disk.js';
import { TextLoader } from '../../lib/backend/file/sets/text-format.js';
import { MAX_SET_SIZE, MAX_VALUE_LENGTH } from '../../lib/common/collections/set-limits.js';
import { SetFolder } from '../support/set-folder.js';

const utf16le = (text: string) => Buffer.from(text, 'utf16le');
const utf16be = (text: string) => utf16le(text).swap16();
const ENCODINGS = {
  'UTF-8': (text: string) => Buffer.from(text),
  'UTF-8 with a mark': (text: string) => Buffer.from(`\ufeff${text}`),
  'UTF-16LE': (text: string) => utf16le(`\ufeff${text}`),
  'UTF-16BE': (text: string) => utf16be(`\ufeff${text}`),
};
const AWKWARD = [
  '\n',
  '\r',
  '\0',
  '\x1e',
  '\ufeff',
  '\ufffe',
  '\ufffd',
  '\ud83d',
  '\ude00',
  '\u2028',
  ' ',
  '\t',
];
const anyValue = fc.string({
  unit: fc.constantFrom(...AWKWARD, '"', '#', ',', '\\', 'a', '词'),
  maxLength: 4,
});

describe('the text file of a set', () => {
  it('gives back any strings exactly, as the journal does', async () => {
    const property = fc.asyncProperty(fc.uniqueArray(anyValue, { size: 'large' }), async (values) => {
      const folder = new SetFolder();
      const set = await folder.open();
      await set.add(values);
      const killed = folder.copy();
      await set.close();
      expect(await folder.load()).toEqual(values.toSorted());
      expect(await killed.load()).toEqual(values.toSorted());
      expect(folder.warnings).toEqual([]);
    });
    await fc.assert(property, { seed: 1, numRuns: 30 });
  });

  it('has one value a line, and escapes only what a line cannot hold', async () => {
    const folder = new SetFolder();
    const set = await folder.open();
    await set.add(['ice cream', '"词"😀', '', 'a\nb', 'end ', '\x1e']);
    await set.close();
    expect(fs.readFileSync(folder.path('words.txt'), 'utf8')).toBe(
      'ice cream\n"词"😀\n\x1e""\n\x1e"a\\nb"\n\x1e"end "\n\x1e"\\u001e"\n',
    );
  });

  describe.each(Object.entries(ENCODINGS))('saved as %s', (_, encode) => {
    // In UTF-16, U+0A0A beside U+0100 has the bytes of a line feed, though not where a unit starts.
    const many = Array.from({ length: 15_000 }, (_, i) => `\u0100\u0a0a\u0100😀${i}`);

    it.each(['\n', '\r\n', '\r'])(
      'loads with %j, blank lines, repeats and no last line break',
      async (end) => {
        const text = ['', 'café', ' \t', '', '\x1e"a\\nb"', ...many, 'café', 'last'].join(end);
        const folder = new SetFolder().put('words.txt', encode(text));
        expect(await folder.load()).toEqual(['café', 'a\nb', ...many, 'last'].sort());
        expect(folder.warnings).toEqual([]);
      },
    );

    it('counts lines across pieces, and a CRLF once though a piece ends within it', async () => {
      const lines = [16, 17, 18].map((power) => 'x'.repeat(2 ** power - 1));
      const folder = new SetFolder().put('words.txt', encode(['', ...lines, '\x1ebad'].join('\r\n')));
      await expect(folder.load()).rejects.toThrow('line 5 starts with U+001E');
    });

    it('loads a line longer than a piece, from a disk that reads little at a time', async () => {
      const long = '词'.repeat(300_000);
      const folder = new SetFolder().put('words.txt', encode(`a\n${long}\nb\n`));
      const loaded = await folder.load('words', {
        read: (fd, buffer, offset, length, at) =>
          realDisk.read(fd, buffer, offset, Math.min(length, 999), at),
      });
      expect(loaded).toEqual(['a', 'b', long]);
    });
  });

  it('loads files that were joined with their marks', async () => {
    expect(await new SetFolder().put('words.txt', '\ufeffa\n\ufeffb\n').load()).toEqual(['a', 'b']);
  });

  it('keeps white space around a value, and warns of it once', async () => {
    const folder = new SetFolder().put('words.txt', 'a\nb \n c\n');
    expect(await folder.load()).toEqual([' c', 'a', 'b ']);
    expect(folder.warnings).toEqual([expect.stringMatching(/^Line 2 of .*words\.txt.* white space/)]);
  });

  it.each([
    ['# Title: ads', 'comment'],
    ['#tag', 'comment'],
    ['// ads', 'comment'],
    ['```txt', 'comment'],
    ['0.0.0.0 ads.example', 'hosts file'],
    ['127.0.0.1\tads.example', 'hosts file'],
    ['"ice cream"', 'spreadsheet'],
    ['café;', 'spreadsheet'],
    ['sep=,', 'spreadsheet'],
    ['tea\u00a0', 'white space'],
  ])('loads %j as it stands, and warns of that until the file is written anew', async (line, doubt) => {
    const others = ['0.0.0.0', '127.0.0.1', '//host/path', 'a#b', 'a,b'];
    const folder = new SetFolder().put('words.txt', [...others, line, line].join('\n'));
    const set = await folder.open();
    await set.add(['new']);
    await set.close();
    expect(await folder.load()).toEqual([...others, line, 'new'].sort());
    expect(folder.warnings).toEqual([expect.stringMatching(`^Line 6 of .*words.txt.*${doubt}`)]);
  });

  it.each([
    ['Latin-1', Buffer.from('tea\r\ncafé\r\n', 'latin1'), 'line 2 is not UTF-8'],
    ['UTF-8 that is cut short', Buffer.from('a\nb\n词').subarray(0, -1), 'line 3 is not UTF-8'],
    ['UTF-16LE without a mark', utf16le('tea\n'), 'line 1 holds a NUL, as UTF-16 without'],
    ['UTF-16BE without a mark', utf16be('café\n'), 'line 1 holds a NUL, as UTF-16 without'],
    ['UTF-32LE', Buffer.from('fffe000061000000', 'hex'), 'line 1 is UTF-32'],
    ['UTF-32BE', Buffer.from('0000feff00000061', 'hex'), 'line 1 is UTF-32'],
    ['UTF-16 that is cut short', utf16le('\ufeffa\nbc').subarray(0, -1), 'line 2 holds half a UTF-16'],
    ['UTF-16 with a lone surrogate', utf16be('\ufeffa\n\ud800\nc'), 'line 2 holds half a UTF-16'],
    ['a broken escape', Buffer.from('a\n\n\x1e"b\n'), 'line 3 starts with U+001E'],
    ['an escaped number', Buffer.from('\x1e1\n'), 'line 1 starts with U+001E'],
  ])('refuses %s, names the file, line and cause, and leaves it alone', async (_, content, cause) => {
    const folder = new SetFolder().put('words.txt', content);
    await expect(folder.load()).rejects.toMatchObject({
      code: 'DATA_FORMAT',
      message: expect.stringContaining(`words.txt": ${cause}`),
    });
    expect(folder.files()).toEqual(['words.txt']);
    expect(fs.readFileSync(folder.path('words.txt')).equals(content)).toBe(true);
  });

  it('refuses a value that is too long to be stored again', async () => {
    const folder = new SetFolder().put('words.txt', `a\n${'x'.repeat(MAX_VALUE_LENGTH + 1)}`);
    await expect(folder.load()).rejects.toThrow('line 2 is longer than');
  });

  it('names the line that passes the limit on values', async () => {
    class NearlyFull extends Set<string> {
      override get size() {
        return super.size + MAX_SET_SIZE - 2;
      }
    }
    const path = new SetFolder().put('words.txt', 'a\nb\na\nc\n').path('words.txt');
    const fd = fs.openSync(path, 'r');
    await expect(new TextLoader(realDisk, fd, path, new NearlyFull()).load()).rejects.toMatchObject({
      code: 'SET_FULL',
      message: expect.stringContaining('line 4 passes the limit of 8000000'),
    });
    fs.closeSync(fd);
  });
});
