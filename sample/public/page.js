/* global document, EventSource */
const $ = (selector) => document.querySelector(selector);
const rows = new Map();

/** Strings are appended as text nodes, so a word never becomes markup. */
function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

function show(word, state, ...detail) {
  const row = rows.get(word);
  if (!row) return;
  row.className = state;
  row.querySelector('.state').textContent = state;
  row.querySelector('.detail').replaceChildren(...detail);
  $('#tally').textContent = ['waiting', 'defined', 'invalid', 'failed']
    .map((name) => [document.getElementsByClassName(name).length, name])
    .filter(([count]) => count > 0)
    .map((pair) => pair.join(' '))
    .join(' · ');
}

function showFound({ word, definitions }) {
  const lines = definitions.map(({ partOfSpeech, text }) => element('p', element('i', partOfSpeech), text));
  const more = lines.splice(2);
  if (more.length > 0) lines.push(element('details', element('summary', `${more.length} more`), ...more));
  show(word, 'defined', ...lines);
}

function showInvalid({ word }) {
  show(word, 'invalid', 'Not in the dictionary.');
}

function showFailed({ word, willRetry }) {
  if (willRetry) return show(word, 'waiting', 'The dictionary is down. Trying again…');
  const link = element('a', 'retry it on the dashboard');
  Object.assign(link, { href: 'queues/queue/lookup?status=failed', target: '_blank' });
  show(word, 'failed', 'Out of attempts. End the outage, then ', link, '.');
}

async function ask(word) {
  show(word, 'waiting');
  try {
    const response = await fetch(`words/${encodeURIComponent(word)}`);
    const body = await response.json();
    // After a 202, the answer comes as an event.
    if (response.status === 200) showFound(body);
    else if (response.status === 404) showInvalid({ word });
    else if (response.status === 400) show(word, 'invalid', String(body.message));
    else if (!response.ok) show(word, 'failed', `The server answered ${response.status}.`);
  } catch {
    show(word, 'failed', 'The request did not get through.');
  }
}

$('form').addEventListener('submit', (event) => {
  event.preventDefault();
  const typed = event.target.words.value.toLowerCase().split(/[\s,;]+/);
  const words = new Set(typed.map((word) => word.replace(/^["“(.]+|["”).:!?]+$/g, '')).filter(Boolean));
  for (const word of [...words].reverse()) {
    if (!rows.has(word)) rows.set(word, $('template').content.firstElementChild.cloneNode(true));
    rows.get(word).querySelector('h2').textContent = word;
    $('#words').prepend(rows.get(word));
  }
  words.forEach(ask);
  event.target.reset();
});

async function syncOutage(request) {
  $('#outage').checked = (await (await fetch('outage', request)).json()).down;
}

$('#outage').addEventListener('change', ({ target }) => {
  const body = JSON.stringify({ down: target.checked });
  syncOutage({ method: 'PUT', headers: { 'content-type': 'application/json' }, body });
});

const events = new EventSource('events');
events.addEventListener('word.found', ({ data }) => showFound(JSON.parse(data)));
events.addEventListener('word.invalid', ({ data }) => showInvalid(JSON.parse(data)));
events.addEventListener('word.failed', ({ data }) => showFailed(JSON.parse(data)));
events.addEventListener('error', () => ($('#connection').textContent = 'reconnecting'));
events.addEventListener('open', () => {
  $('#connection').textContent = 'live';
  syncOutage();
  // A live subscription misses what was published while it was away.
  for (const [word, row] of rows) if (row.className === 'waiting') ask(word);
});
