// Drives bull-board's page by the names of its buttons, many of which have only an icon.
import { type Locator, type Page, selectors } from 'playwright-core';
import { until } from '../support/app.js';

/** Runs in the page. What a user would call a button, with `N` for any number. */
function nameOf(button): string {
  const icons = {
    'refresh-cw': 'Retry',
    'corner-up-left': 'Promote',
    clock: 'Reschedule',
    files: 'Duplicate',
    pencil: 'Update data',
    trash2: 'Clean',
    'ellipsis-vertical': 'Menu',
  };
  const icon = /lucide-(\S+)/.exec(button.querySelector('svg')?.getAttribute('class'))?.[1];
  const label = button.closest('[class^=field]')?.querySelector('label')?.textContent;
  const name =
    button.getAttribute('aria-label') || label || button.textContent.trim() || icons[icon!] || icon;
  return (name ?? button.outerHTML).replace(/\d+/g, 'N').replace(/^N Jobs?$/, 'N Jobs');
}

const BUTTONS = 'button, [role=button], [role=menuitem], [role=switch], [role=checkbox]';
await selectors.register(
  'named',
  `{ queryAll: (root, name) => [...root.querySelectorAll('${BUTTONS}')].filter((b) => (${nameOf})(b) === name) }`,
);

export async function drive(page: Page) {
  await page.addStyleTag({ content: '* { animation: none !important; transition: none !important }' });
  await page.locator('nav a').first().waitFor();
  const pressed = new Set<string>();
  const dialog = page.getByRole('dialog').filter({ has: page.locator('[class*=actions]') });
  const button = (name: string, scope: Page | Locator = page) =>
    scope.locator(`named=${name}`).filter({ visible: true });

  async function press(name: string, scope?: Locator) {
    await button(name, scope).first().click();
    pressed.add(name);
  }

  /** Presses a button that makes a change, and waits for the answer. */
  async function submit(name: string, scope?: Locator) {
    const answered = page.waitForResponse((response) => response.request().method() !== 'GET');
    await press(name, scope);
    await answered;
  }

  /** The board takes 300 ms to put a form away, and with it any that is opened meanwhile. */
  async function closed() {
    await dialog.or(button('Confirm')).waitFor({ state: 'hidden' });
    await page.evaluate('new Promise((resolve) => setTimeout(resolve, 300))');
  }

  return {
    page,
    closed,
    dialog,
    pressed,
    button,
    press,
    submit,
    /** Submits a form, which then closes. */
    save: (name: string) => submit(name, dialog).then(closed),
    card: (text: string) => page.locator('main [class*=card-]').filter({ hasText: text }),
    sees: (text: string | RegExp) => page.getByText(text).first().waitFor(),

    /** Presses each in turn, and then "Confirm". */
    async confirm(...names: string[]) {
      for (const name of names) await press(name);
      await submit('Confirm');
      await button('Confirm').waitFor({ state: 'hidden' });
    },

    /** Follows a link, and waits for what the page then fetches. */
    async follow(name: string | RegExp) {
      const link = page.getByRole('link', { name, exact: true }).first();
      await Promise.all([page.waitForResponse(/api\/queues/), link.click()]);
    },

    /** The editor hands its text to the form some time after it is typed, and only if it finds no fault. */
    async type(field: 'jobData' | 'jobOptions', value: unknown) {
      const text = JSON.stringify(value);
      const editor = dialog.locator(`div:has(+ input[name=${field}]) .cm-content`);
      await editor.fill(text);
      await editor.blur();
      await until(async () => (await dialog.locator(`input[name=${field}]`).inputValue()) === text);
    },

    async shown(scope: Page | Locator = page): Promise<string[]> {
      const buttons = scope.locator(BUTTONS).filter({ visible: true });
      return buttons.evaluateAll(new Function('all', `return all.map(${nameOf})`) as never);
    },
  };
}

export type Driver = Awaited<ReturnType<typeof drive>>;
