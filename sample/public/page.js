/* global document */
// The page keeps no state of its own: it asks for the server's twice a second, and shows that.
const $ = (selector, parent = document) => parent.querySelector(selector);
const pause = () => new Promise((resolve) => setTimeout(resolve, 500));
const home = `browsers/${(localStorage.group ??= `browser-${Math.random().toString(36).slice(2, 8)}`)}`;
const box = $('textarea');

const EXAMPLE = `At 5 a.m. the geese left the café’s roof, crossing frozen marshes, crooked orchards and sleepy
harbours. By six o’clock a lighthouse keeper, nursing lukewarm cocoa, had counted ninety wings, misspelled
“qeueu” in his ledger, and decided that serendipity favours patient, halcyon mornings.`;

// For each state of a word: what the page calls it, and what it means.
const STATES = {
  ready: ['waiting', 'Waiting for its turn.'],
  delayed: ['retrying', 'Waiting for another attempt.'],
  running: ['running', 'Being looked up.'],
  defined: ['defined'],
  common: ['common', 'A number or a word of grammar, which needs no lookup.'],
  invalid: ['invalid', 'Not in the dictionary. That is now remembered.'],
  remembered: ['invalid', 'Remembered as invalid, so it was not looked up again.'],
  dead: ['failed', 'Out of attempts. End the outage, then retry.'],
  removed: ['removed', 'Removed on the dashboard, or too old to be kept.'],
};

/** Strings are appended as text nodes, so they never become markup. */
function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

/** Leaves the same text alone, which keeps a selection and spares a screen reader. */
function write(node, text) {
  if (node.textContent !== String(text)) node.textContent = text;
}

/** Tries until the server answers. Every call is safe to repeat. */
async function call(method, path, body) {
  const request = { method, headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) };
  for (;;) {
    try {
      const response = await fetch(path, { ...request, signal: AbortSignal.timeout(5000) });
      if (response.status < 500) return { ok: response.ok, answer: await response.json() };
    } catch {
      // It is down or restarting.
    }
    $('#offline').hidden = false;
    await pause();
  }
}

async function act(method, path, body) {
  const { ok, answer } = await call(method, path, body);
  write($('#refusal'), ok ? '' : answer.message);
  return ok;
}

function showWord(chip, { word, state, definitions = [] }) {
  if (chip.dataset.state === state) return;
  const [name, meaning] = STATES[state];
  chip.dataset.state = state;
  chip.className = name;
  write(chip.firstChild, word);
  chip.firstChild.ariaLabel = `${word}: ${name}`;
  const senses = definitions.map(({ lemma, partOfSpeech, text }) =>
    element('p', element('i', `${lemma}, ${partOfSpeech}`), ` ${text}`),
  );
  chip.lastChild.replaceChildren(meaning ?? '', ...senses);
}

function addCard({ id, excerpt, words }) {
  const card = $('#text').content.firstElementChild.cloneNode(true);
  write($('h2', card), excerpt);
  $('.words', card).append(...words.map(() => element('details', element('summary'), element('div'))));
  $('details', card).open = words.length === 1;
  $('.cancel', card).onclick = () => act('DELETE', `${home}/texts/${id}`);
  $('.retry', card).onclick = () => act('POST', `${home}/texts/${id}/retry`);
  $('#texts').prepend(card);
  return card;
}

function showText(text) {
  const { id, state, parts, words } = text;
  // Ids start again if the data folder is deleted.
  const key = `${id} ${words.map(({ word }) => word)}`;
  const card = [...$('#texts').children].find(({ dataset }) => dataset.key === key) ?? addCard(text);
  card.dataset.key = key;
  words.forEach((word, i) => showWord($('.words', card).children[i], word));
  const tally = new Map();
  for (const [name] of words.map((word) => STATES[word.state])) tally.set(name, (tally.get(name) ?? 0) + 1);
  write(
    $('.tally', card),
    [...tally]
      .sort()
      .map(([name, count]) => `${count} ${name}`)
      .join(' · '),
  );
  Object.assign(
    $('progress', card),
    parts?.total ? { max: parts.total, value: parts.completed } : { value: 1 },
  );
  $('.cancel', card).hidden = state === 'completed' || state === 'dead';
  $('.retry', card).hidden = state !== 'dead' || !tally.has('failed');
  return card;
}

function show({ texts, down, paused, heldUntil, quota, invalidWords }) {
  const cards = texts.map(showText);
  for (const card of [...$('#texts').children]) if (!cards.includes(card)) card.remove();
  $('#down').hidden = !down;
  $('#paused').hidden = !paused;
  $('#held').hidden = !heldUntil;
  if (heldUntil) {
    write($('time'), new Date(heldUntil).toLocaleTimeString());
    write($('#countdown'), ` (${Math.max(0, Math.ceil((heldUntil - Date.now()) / 1000))} s)`);
  }
  write($('#outage'), down ? 'End the outage' : 'Start an outage');
  write($('#quota'), `${quota.max} words in ${quota.perMs / 1000} seconds`);
  write($('#invalid'), invalidWords);
}

$('form').onsubmit = async (event) => {
  event.preventDefault();
  const text = box.value;
  // One character past the limit is enough for the server to refuse it.
  const accepted = await act('POST', `${home}/texts`, { text: text.slice(0, 10_001) });
  if (accepted && box.value === text) box.value = '';
};
box.onkeydown = (event) => {
  if (event.key !== 'Enter' || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  $('form').requestSubmit();
};
$('#example').onclick = () => act('POST', `${home}/texts`, { text: EXAMPLE });
$('#outage').onclick = () => act('PUT', 'outage', { down: $('#down').hidden });

for (;;) {
  const { ok, answer } = await call('GET', home);
  $('#offline').hidden = ok;
  if (ok) show(answer);
  await pause();
}
