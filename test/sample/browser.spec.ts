import { expect, it } from '@jest/globals';
import type { Page } from 'playwright-core';
import { cleanUp, until } from '../support/app.js';
import { describeInBrowser } from '../support/browser.js';
import { describeWith } from '../support/programs.js';
import { redisProgram, RedisServer } from '../support/redis-server.js';
import { startSample } from './sample-process.js';

const SLOW = 90_000;
const FOR_EVER = '600000';

const click = (page: Page, name: string) => page.getByRole('button', { name, exact: true }).click();
const shown = (page: Page, text: string | RegExp) =>
  page.getByText(text).filter({ visible: true }).first().waitFor();
const word = (page: Page, label: string) => page.getByLabel(label, { exact: true }).first();
const bar = (page: Page) =>
  page
    .getByRole('progressbar')
    .first()
    .evaluate((node: HTMLProgressElement) => node.position);
/** The server reads a text before its words, so the bar can be one poll behind them. */
const barReaches = (page: Page, share: number) =>
  until(async () => Math.abs((await bar(page)) - share) < 0.005);

async function lookUp(page: Page, text: string) {
  await page.getByRole('textbox').fill(text);
  await click(page, 'Look up');
}

async function newTab(page: Page) {
  const [tab] = await Promise.all([page.waitForEvent('popup'), page.evaluate('void open(location.href)')]);
  return tab;
}

describeInBrowser('the sample, in a browser', (open) => {
  it(
    'defines words by keyboard on a narrow screen, and refuses what is too long',
    async () => {
      const page = await open((await startSample()).url);
      await page.setViewportSize({ width: 320, height: 640 });
      await page.getByRole('textbox').fill(`<b>[café]</b> a.m. o’clock the qeueu ${'z'.repeat(80)}`);
      await page.keyboard.press('Enter');
      await shown(page, '1 common · 4 defined · 2 invalid');
      await word(page, 'cafe: defined').press('Enter');
      await shown(page, 'a small restaurant');
      await shown(page, '<b>[café]</b>');
      expect(await page.locator('b').count()).toBe(0);

      await lookUp(page, 'qeueu');
      await shown(page, 'Remembered as invalid');
      await shown(page, 'remembered (2 so far)');

      await lookUp(page, 'x'.repeat(5000));
      await shown(page, /^“x{20}…” is too long/);
      expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(320);
      await lookUp(page, 'x'.repeat(150_000));
      await shown(page, 'at most 10,000 characters');
    },
    SLOW,
  );

  it(
    'shows an outage in every tab, and retries the words that failed',
    async () => {
      const page = await open((await startSample()).url);
      const tab = await newTab(page);
      await click(page, 'Start an outage');
      await shown(tab, 'The dictionary is down');
      await lookUp(page, 'zephyr');
      await word(tab, 'zephyr: failed').waitFor();

      await click(tab, 'End the outage');
      await shown(page, 'Start an outage');
      await click(page, 'Retry');
      for (const each of [page, tab]) await shown(each, 'a slight wind');
    },
    SLOW,
  );

  it(
    'follows what is done on the dashboard',
    async () => {
      const { url } = await startSample();
      const page = await open(url);
      await fetch(`${url}/queues/api/queues/lookup/pause`, { method: 'PUT' });
      await shown(page, 'A queue is paused');
      await lookUp(page, 'otter badger');
      await shown(page, '2 waiting');

      const [board] = await Promise.all([
        page.waitForEvent('popup'),
        page.getByRole('link', { name: 'Dashboard' }).click(),
      ]);
      await board.getByRole('link', { name: 'waiting 2' }).click();
      await board.getByRole('main').getByRole('listitem').getByRole('button').last().click(); // A bin, which has no name.
      await click(board, 'Confirm');
      await shown(page, '1 removed · 1 waiting');
      await fetch(`${url}/queues/api/queues/lookup/resume`, { method: 'PUT' });
      await shown(page, '1 defined · 1 removed');
    },
    SLOW,
  );

  function onBackend(environment: () => Promise<Record<string, string>>) {
    it(
      'explains a 429, which holds up no other browser, and cancels the text',
      async () => {
        const { url } = await startSample({ ...(await environment()), QUOTA_MS: FOR_EVER });
        const [page, other] = await Promise.all([open(url), open(url)]);
        await click(page, 'Try a long text');
        await shown(page, /429 Too Many Requests.*wait until\s+\d+:\d\d:\d\d.* \(\d+ s\)/s);
        await shown(page, '24 defined · 1 invalid');
        await barReaches(page, 25 / 31);

        await lookUp(other, 'otter');
        await word(other, 'otter: defined').waitFor();
        expect([await other.locator('article').count(), await other.locator('#held').isVisible()]).toEqual([
          1,
          false,
        ]);

        await click(page, 'Cancel');
        await page.locator('article').waitFor({ state: 'detached' });
        const { queues } = await (await fetch(`${url}/queues/api/queues`)).json();
        expect(queues.find(({ name }) => name === 'lookup').counts).toMatchObject({ waiting: 0, delayed: 0 });
      },
      SLOW,
    );

    it(
      'carries on after a kill, and sends what was submitted meanwhile',
      async () => {
        const sample = await startSample({ ...(await environment()), LOOKUP_DELAY_MS: '1500' });
        const page = await open(sample.url);
        await lookUp(
          page,
          'qeueu apple brook cloud drum ember fern grove heron iris jade kelp lark moss newt oak',
        );
        await word(page, 'qeueu: invalid').waitFor();
        await sample.stop('SIGKILL');
        await shown(page, 'The server does not answer');
        expect(await bar(page)).toBeLessThan(1);
        await lookUp(page, 'otter qeueu');

        await sample.restart({ LOOKUP_DELAY_MS: '0' });
        await shown(page, '1 defined · 1 invalid');
        await word(page, 'qeueu: invalid').click();
        await shown(page, 'Remembered as invalid');
        await shown(page, '15 defined · 1 invalid');
        expect([
          await page.getByRole('textbox').inputValue(),
          await page.locator('#offline').isVisible(),
        ]).toEqual(['', false]);
      },
      SLOW,
    );
  }

  onBackend(async () => ({}));
  describeWith(redisProgram, 'with REDIS_URL', () => {
    onBackend(async () => {
      const redis = await RedisServer.start();
      cleanUp(() => redis.remove());
      return { REDIS_URL: redis.url };
    });
  });
});
