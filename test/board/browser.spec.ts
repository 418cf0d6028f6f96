import { expect, it } from '@jest/globals';
import { PermanentError, RetryLater, type TinyMqOptions } from '../../lib/index.js';
import { boot, range, until } from '../support/app.js';
import { describeInBrowser } from '../support/browser.js';
import { HOUR } from '../support/messages.js';
import { AWKWARD_NAMES, bootBoard, oneOfEach } from './board.js';
import { drive, type Driver } from './page.js';

const TIMEOUT = 120_000;
const RELEASE = 'A worker rate limited this queue. Jobs resume in Ns, or release it now.';
const SORTS = [
  'Alphabetical (A-Z)',
  ...['Failed', 'Completed', 'Active', 'Waiting', 'Delayed'].map((s) => `${s} Jobs`),
];

const start = (options?: TinyMqOptions) => bootBoard(boot, options, {});
const items = (count: number, options = {}) => range(count).map((data) => ({ data, ...options }));
const hold = () => Promise.reject(new RetryLater(HOUR, { wholeQueue: true }));

describeInBrowser('the board, in a browser', (open) => {
  const covered = new Set<string>();

  /** Declares a test that fails unless it presses each of `buttons`. */
  function pressing(
    buttons: string[],
    title: string,
    test: (visit: (url: string) => Promise<Driver>) => unknown,
  ) {
    for (const name of buttons) covered.add(name);
    const run = async () => {
      let driver!: Driver;
      await test(async (url) => (driver = await drive(await open(url))));
      expect(buttons.filter((name) => !driver.pressed.has(name))).toEqual([]);
    };
    it(title, run, TIMEOUT);
  }

  pressing([], 'shows no button that the tests below leave unpressed', async (visit) => {
    const { mq, url, seen } = await oneOfEach(boot, {});
    await mq.publishMany('q', items(200));
    await mq.schedule('q', 's', { cron: '@daily', data: 1 });
    mq.consume('held', hold);
    const { id } = await mq.publish('held', 1);
    await seen('retrying');
    const { page, press, follow, shown, dialog, button, sees, closed } = await visit(url);
    const found = new Set<string>();
    const gather = async () => (await shown()).forEach((name) => found.add(name));
    const within = async (...path: string[]) => {
      for (const name of path) await press(name);
      await dialog.or(button('Confirm')).waitFor();
      await gather();
      await page.keyboard.press('Escape');
      await closed();
    };
    const menus = async () => {
      for (const menu of await button('Menu').all()) {
        await menu.click();
        await page.getByRole('menu').waitFor();
        if (await button('Sort by').count()) await press('Sort by').then(() => sees(SORTS[0]));
        await gather();
        while (await page.getByRole('menu').count()) await page.keyboard.press('Escape');
      }
    };

    await button('N Jobs').first().waitFor();
    await menus();
    await press('Collapse sidebar');
    await gather();
    await press('Expand sidebar');
    await press('settings');
    for (const section of ['Queues', 'Jobs', 'General'])
      await dialog
        .waitFor()
        .then(gather)
        .then(() => press(section, dialog));
    await press('Close');

    await follow('q');
    await within('Queue info');
    await within('Menu', 'Add job');
    for (const tab of ['Latest', 'Active', 'Waiting', 'Completed', 'Failed', 'Delayed']) {
      if (tab !== 'Latest') await follow(new RegExp(`^${tab}`, 'i'));
      await page.getByRole('tab').first().waitFor();
      await gather();
      if (tab !== 'Active') continue;
      for (const name of ['Progress', 'Options', 'Error', 'Logs']) await press(name).then(gather);
      await sees('Finished step');
      await gather();
      await press('play');
      await gather();
    }
    for (const name of ['Reschedule', 'Update data', 'Duplicate', 'Clean']) await within(name);
    await press('collapse JSON');
    await menus();

    await follow('Schedulers');
    await within('Edit schedule');
    for (const name of ['q', 'held']) await mq.pause(name);
    await follow(/^Bull Dashboard/);
    await sees('[ Paused ]');
    await menus();
    for (const path of ['q?status=waiting&page=10', ...range(5).map((n) => `q/${n + 1}`), `held/${id}`]) {
      await page.goto(`${url}/queue/${path}`);
      await page.getByRole('tab').first().waitFor();
      await gather();
    }
    expect([...found].sort()).toEqual([...covered].sort());
  });

  pressing([], 'opens queues with awkward names', async (visit) => {
    const { mq, url } = await start({ queues: Object.fromEntries(AWKWARD_NAMES.map((name) => [name, {}])) });
    for (const name of AWKWARD_NAMES) await mq.publish(name, { text: `for ${name}!` });
    const { page } = await visit(url);
    for (const [index, name] of AWKWARD_NAMES.entries()) {
      await page.getByRole('navigation').getByRole('link').nth(index).click();
      await page.getByText(`"for ${name}!"`, { exact: true }).waitFor();
    }
    expect(await page.locator('b').count()).toBe(0);
  });

  pressing(
    ['Menu', 'Add job', 'Add', 'Queue name'],
    'adds a message with the options of publish',
    async (visit) => {
      const { mq, url } = await start({ queues: { first: {}, q: {} } });
      await mq.schedule('q', 's', { cron: '@daily' });
      const { page, press, save, type, card } = await visit(url);
      await press('Menu', card('first'));
      await press('Add job');
      await press('Queue name');
      await page.getByRole('option', { name: 'q', exact: true }).click();
      const [at, options] = [Date.now() + HOUR, { dedupeKey: 'k', group: 'g', headers: { a: 'b' } }];
      await type('jobData', { to: 'ada' });
      await type('jobOptions', { ...options, at: new Date(at) });
      await save('Add');
      expect(await mq.list('q', 'delayed')).toMatchObject([{ data: { to: 'ada' }, dueAt: at, ...options }]);
    },
  );

  pressing(
    ['Duplicate'],
    'keeps what was typed into a form that is refused, to be corrected',
    async (visit) => {
      const { mq, url } = await start({ queues: { q: {} } });
      const { press, save, type, sees, card } = await visit(`${url}/queue/q`);
      await press('Menu');
      await press('Add job');
      await type('jobData', { to: 'ada' });
      await type('jobOptions', { lifo: true });
      await save('Add');
      await sees(/lifo.*kept as "unsent"/);
      expect((await mq.stats('q')).ready).toBe(0);
      await press('Duplicate', card('unsent'));
      await type('jobOptions', { priority: 3 });
      await save('Duplicate');
      expect(await mq.list('q', 'ready')).toMatchObject([{ data: { to: 'ada' }, priority: 3 }]);
      await card('unsent').waitFor({ state: 'hidden' });
    },
  );

  pressing(
    [],
    'duplicates a message exactly, but for its key, and a part without its parent',
    async (visit) => {
      const { mq, url } = await start({ queues: { q: {}, whole: {} } });
      const copied = { data: { at: new Date(0) }, group: 'g', headers: { a: 'b' }, priority: -1 };
      await mq.publish('q', copied.data, { group: 'g', headers: { a: 'b' }, priority: -1, dedupeKey: 'k' });
      const { id } = await mq.publish('whole', 1, { parts: [{ queue: 'q', data: 0 }] });
      const { page, press, save, card, dialog, sees, confirm } = await visit(`${url}/queue/q?status=waiting`);
      const duplicate = async (text: string) => {
        await press('Duplicate', card(text).first());
        for (const field of ['jobData', 'jobOptions']) {
          await until(() => dialog.locator(`input[name=${field}]`).inputValue());
        }
        await save('Duplicate');
      };
      await duplicate('group: g');
      await duplicate('Part of whole');
      const [, part, , copy] = await mq.list('q', 'ready').then((all) => all.sort((a, b) => +a.id - +b.id));
      expect(await mq.list('q', 'ready')).toContainEqual(
        expect.objectContaining({ ...copied, id: `${+part.id + 1}` }),
      );
      expect([copy.data, copy.parent]).toEqual([0, undefined]);

      await page.goto(`${url}/${await page.getByText(`Part of whole #${id}`).getAttribute('href')}`);
      await sees('0 of 1 parts completed');
      await duplicate('parts completed');
      await sees('Parts cannot be duplicated');
      await confirm('Promote');
      await sees('once its parts have ended');
      expect(await mq.stats('whole')).toMatchObject({ delayed: 1, ready: 0 });
    },
  );

  pressing(
    ['Update data', 'Update', 'Reschedule', 'Save'],
    'refuses an edit, and keeps it to be published',
    async (visit) => {
      const { mq, url } = await start({ queues: { q: {} } });
      const { id } = await mq.publish('q', { to: 'ada' }, { delayMs: HOUR });
      const original = await mq.get('q', id);
      const { press, save, type, sees, dialog, follow, confirm } = await visit(
        `${url}/queue/q?status=delayed`,
      );
      const publishUnsent = async () => {
        await sees('cannot be edited');
        expect(await mq.get('q', id)).toEqual(original);
        await follow('LATEST');
        await confirm('Retry');
        await follow(/^DELAYED/);
        return (await mq.list('q', 'delayed')).at(-1)!;
      };
      await press('Update data');
      await type('jobData', { to: 'bob' });
      await save('Update');
      expect(await publishUnsent()).toMatchObject({ data: { to: 'bob' } });

      await press('Reschedule');
      await dialog.locator('input').fill('2200-01-01T00:00');
      await save('Save');
      const { data, dueAt } = await publishUnsent();
      expect([data, new Date(dueAt! + 24 * HOUR).getFullYear()]).toEqual([{ to: 'ada' }, 2200]);

      await press('Reschedule');
      await dialog.locator('input').fill('2001-01-01T00:00');
      await save('Save');
      expect(await mq.get('q', id)).toMatchObject({ state: 'ready' });
    },
  );

  pressing(
    ['Error', 'Promote', 'Promote all'],
    'shows when and why a message is retried, and promotes it',
    async (visit) => {
      const { mq, url, seen } = await start();
      const error = new Error('No mail', { cause: new Error('Connection refused') });
      mq.consume('q', ({ attempt }) => attempt === 1 && Promise.reject(error), { backoff: () => HOUR });
      await mq.publishMany('q', items(3));
      await seen('retrying', 3);
      const { page, press, sees, confirm, follow, shown, save, dialog } = await visit(`${url}/queue/q`);
      await sees('to be tried again');
      expect(await shown()).not.toContain('Retry');
      await follow(/^DELAYED/);
      await press('Error');
      await sees('Connection refused');
      const timeline = page.locator('ul[class^=timeline]').first().locator('small');
      expect(await timeline.allTextContents()).toEqual(['Added at', 'Will run at']);
      await confirm('Promote');
      await seen('completed');
      expect((await mq.stats('q')).delayed).toBe(2);
      await confirm('Promote all');
      await seen('completed', 3);

      // A copy does not wait for the original's retry.
      await mq.publish('q', 'copied');
      await seen('retrying', 4);
      await page.reload();
      await press('Duplicate');
      await until(() => dialog.locator('input[name=jobOptions]').inputValue());
      await save('Duplicate');
      await seen('retrying', 5);
    },
  );

  pressing(
    ['Retry', 'Retry all', 'Retry all N failed jobs', 'Retry N failed jobs in all queues'],
    'retries failed messages',
    async (visit) => {
      const { mq, url, seen, eventsOf } = await start();
      mq.consume('q', () => Promise.reject(new PermanentError('Broken')));
      await mq.publishMany('q', items(2));
      await seen('dead', 2);
      const { confirm, follow } = await visit(`${url}/queue/q?status=failed`);
      const retries = async (count: number, ...buttons: string[]) => {
        const total = eventsOf('dead').length + count;
        await confirm(...buttons);
        await mq.idle();
        expect(eventsOf('dead')).toHaveLength(total);
        await follow('LATEST');
        await follow(/^FAILED/);
      };
      await retries(1, 'Retry');
      await retries(2, 'Retry all');
      await retries(2, 'Menu', 'Retry all N failed jobs');
      await follow(/^Bull Dashboard/);
      await confirm('Menu', 'Retry N failed jobs in all queues');
      await seen('dead', 9);
    },
  );

  pressing(
    ['Clean', 'Clean all', 'Empty', 'Obliterate', 'Confirm', 'Cancel'],
    'removes only what each button names',
    async (visit) => {
      const { mq, url } = await oneOfEach(boot, {});
      await mq.publishMany('q', items(2));
      const left = { running: 1, ready: 3, completed: 1, dead: 1, delayed: 1 };
      const leaves = async (change: Partial<typeof left>) => {
        const completed = (await mq.list('q', 'completed')).length;
        expect({ ...(await mq.stats('q')), completed }).toMatchObject(Object.assign(left, change));
      };
      const { press, confirm, follow, sees } = await visit(`${url}/queue/q?status=waiting`);
      await press('Clean');
      await press('Cancel');
      await confirm('Menu', 'Obliterate');
      await sees('cannot be deleted');
      await leaves({});
      await confirm('Clean');
      await leaves({ ready: 2 });
      for (const [tab, state] of Object.entries({
        COMPLETED: 'completed',
        FAILED: 'dead',
        DELAYED: 'delayed',
      })) {
        await follow(new RegExp(`^${tab}`));
        await confirm('Clean all');
        await leaves({ [state]: 0 });
      }
      await mq.publish('q', 1, { delayMs: HOUR });
      await confirm('Menu', 'Empty');
      await leaves({ ready: 0, delayed: 0 });
    },
  );

  pressing(
    ['Pause', 'Resume', 'Pause all', 'Resume all', 'Queue info', 'Overview', RELEASE],
    'shows a hold, pauses and resumes',
    async (visit) => {
      const { mq, url, seen } = await start();
      mq.consume('q', hold);
      await mq.publishMany('q', items(4));
      await seen('retrying');
      const { heldUntil } = await mq.stats('q');
      const { press, confirm, follow, sees, dialog, button } = await visit(`${url}/queue/q`);
      await sees(`Held until ${new Date(heldUntil!).toISOString()}, as a handler asked with RetryLater`);
      await press('Queue info');
      await dialog.getByText('Paused').waitFor();
      await press('Overview');
      await dialog.getByText('Paused').waitFor({ state: 'hidden' });
      await press('Close');
      await confirm(RELEASE);
      await seen('retrying', 2);

      await follow(/^Bull Dashboard/);
      await confirm('Menu', 'Pause all');
      expect((await mq.stats('q')).paused).toBe(true);
      await button(RELEASE).waitFor({ state: 'hidden' });
      await confirm('Menu', 'Resume all');
      await seen('retrying', 3);

      await mq.purge('q');
      await follow('q');
      await confirm('Menu', 'Resume');
      expect(await mq.stats('q')).not.toHaveProperty('heldUntil');
      await confirm('Menu', 'Pause');
      expect((await mq.stats('q')).paused).toBe(true);
    },
  );

  pressing(
    ['Run now', 'Edit schedule', 'Schedule type', 'Remove scheduler', 'Job template', 'Filter by queue'],
    'shows, runs, edits and removes a schedule',
    async (visit) => {
      const { mq, url, seen, eventsOf } = await start({ queues: { other: {} } });
      mq.consume('q', ({ data }) => data);
      await mq.schedule('q', 's', { cron: '* * * * * *', data: 7n });
      await seen('completed');
      await mq.schedule('q', 's', { cron: '0 0 1 1 *', data: 7n });
      await mq.idle();
      const [{ lastAt }] = await mq.schedules('q');
      const { page, press, submit, confirm, follow, sees, dialog } = await visit(url);
      await follow('Schedulers');
      await page.locator(`time[datetime="${new Date(lastAt!).toISOString()}"]`).waitFor();
      await press('Job template');
      await sees('"7n"');
      const runs = eventsOf('completed').length;
      await confirm('Run now');
      await seen('completed', runs + 1);
      expect(eventsOf('completed')[runs].result).toBe(7n);

      await press('Edit schedule');
      await dialog.getByLabel('Max runs').fill('3');
      await submit('Save');
      await sees('no limit on its runs');
      await dialog.getByLabel('Max runs').fill('');
      await press('Schedule type');
      await page.getByRole('option', { name: 'Interval' }).click();
      await dialog.getByLabel('Interval (ms)').fill(`${HOUR}`);
      await submit('Save');
      expect(await mq.schedules('q')).toMatchObject([{ cron: '@every 3600s', data: 7n, lastAt }]);

      const filter = (name: string) =>
        press('Filter by queue').then(() => page.getByRole('option', { name, exact: true }).click());
      await filter('other');
      await sees('No schedulers');
      await filter('q');
      await confirm('Remove scheduler');
      expect(await mq.schedules('q')).toEqual([]);
    },
  );

  pressing(
    [
      'Data',
      'Progress',
      'Options',
      'Logs',
      'collapse JSON',
      'expand JSON',
      'copy',
      'play',
      'pause',
      'maximize',
    ],
    "shows a message's data, progress, options and steps",
    async (visit) => {
      const { mq, url } = await start({ shutdown: { drainMs: 0, graceMs: 0 } });
      mq.consume('q', async ({ step, progress }) => {
        await step('fetch', () => {});
        progress({ pages: 'three' });
        await new Promise(() => {});
      });
      const { id } = await mq.publish('q', 'payload', { headers: { trace: 'abc' } });
      await until(async () => (await mq.get('q', id))!.progress);
      const { page, press, sees, card } = await visit(`${url}/queue/q/${id}`);
      for (const [tab, text] of Object.entries({ Progress: 'three', Options: 'abc', Data: 'payload' })) {
        await press(tab);
        await sees(`"${text}"`);
      }
      await press('collapse JSON');
      await page.getByText('"payload"').waitFor({ state: 'hidden' });
      await press('expand JSON');
      await page.context().grantPermissions(['clipboard-read', 'clipboard-write']);
      await press('copy');
      expect(await page.evaluate('navigator.clipboard.readText()')).toContain('"payload"');
      await press('Logs');
      await sees('Finished step "fetch"');
      await Promise.all([page.waitForResponse(/logs$/), press('play')]);
      await press('pause');
      await press('maximize', card('fetch'));
      await page.waitForFunction('document.fullscreenElement');
    },
  );

  pressing(['Next page', 'Previous page', 'Jump forward', 'Jump backward'], 'pages', async (visit) => {
    const { mq, url } = await start({ queues: { q: {} } });
    await mq.publishMany('q', items(200));
    const { page, press } = await visit(`${url}/queue/q?status=waiting&page=10`);
    const firstIds = { 'Next page': 101, 'Previous page': 91, 'Jump forward': 121, 'Jump backward': 91 };
    for (const [name, id] of Object.entries(firstIds)) {
      await press(name);
      await until(async () => (await page.locator('[class^=jobId]').first().textContent()) === `#${id}`);
    }
  });

  const SECTIONS = {
    General: ['Language', 'Polling interval', 'Theme'],
    Queues: ['Confirm queue actions', 'Sort queues (A-Z, groups first)', 'Group queues by category'],
    Jobs: [
      'Default job tab',
      'Confirm job actions',
      'Use collapsible JSON',
      ...['', ' data', ' progress', ' options', ' error'].map((part) => `Collapse job${part}`),
    ],
  };
  pressing(
    [
      'Collapse sidebar',
      'Expand sidebar',
      'N Jobs',
      'Sort by',
      ...SORTS,
      'settings',
      'Close',
      ...Object.entries(SECTIONS).flat(2),
    ],
    'arranges the page, which changes no queue',
    async (visit) => {
      const { mq, url } = await oneOfEach(boot, {});
      mq.consume('z', () => {});
      const before = await mq.stats('q');
      const { page, press, dialog, button } = await visit(url);
      await press('Collapse sidebar');
      await page.getByRole('navigation').waitFor({ state: 'hidden' });
      await press('Expand sidebar');
      await press('N Jobs');
      await page.locator('a[class*=rowLink]').first().waitFor();
      // Each first sorts upwards, but for the one that is chosen already.
      for (const sort of SORTS) {
        for (const name of ['Menu', 'Sort by', sort]) await press(name);
        expect(await page.locator('[class*=queueCard] a[title]').allTextContents()).toEqual(['z', 'q']);
      }
      await press('settings');
      for (const [section, controls] of Object.entries(SECTIONS).reverse()) {
        await press(section, dialog);
        for (const name of controls) {
          const was = await button(name).getAttribute('aria-checked');
          await press(name);
          if (was === null) await page.getByRole('option', { selected: true }).click();
          else expect(await button(name).getAttribute('aria-checked')).not.toBe(was);
        }
      }
      await press('Close');
      await dialog.waitFor({ state: 'hidden' });
      expect(await mq.stats('q')).toEqual(before);
    },
  );
});
