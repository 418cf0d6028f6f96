import { afterAll, beforeAll } from '@jest/globals';
import { type Browser, chromium, type Page } from 'playwright-core';
import { cleanUp } from './app.js';
import { describeWith, findProgram } from './programs.js';

const program = findProgram('chromium', 'chromium-browser', 'google-chrome');

/** Declares a suite that opens pages in one headless Chromium. */
export function describeInBrowser(title: string, suite: (open: (url: string) => Promise<Page>) => void) {
  describeWith(program, title, () => {
    let browser: Browser;
    beforeAll(async () => {
      // Nothing leaves this machine, though bull-board's page asks for a web font.
      const args = ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', '--no-proxy-server'];
      browser = await chromium.launch({ executablePath: program.path, args });
    }, 120_000);
    afterAll(() => browser?.close());

    suite(async (url) => {
      const page = await browser.newPage({ locale: 'en-US' });
      cleanUp(() => page.context().close());
      await page.goto(url);
      return page;
    });
  });
}
