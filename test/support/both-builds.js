// Boots with one build beside a library that uses the other, and prints what it saw: both-builds.js <esm|cjs>
import { Catch, Inject, UseFilters } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import * as esm from 'nestjs-tiny-mq';
import * as esmTesting from 'nestjs-tiny-mq/testing';
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);
const builds = [
  { ...esm, ...esmTesting },
  { ...require('nestjs-tiny-mq'), ...require('nestjs-tiny-mq/testing') },
];
const [own, other] = process.argv[2] === 'esm' ? builds : builds.reverse();
const services = ['MqService', 'PubSubService', 'PersistentSetService'];

class Library {
  constructor(...injected) {
    this.injected = injected;
  }
  handle() {
    return this.injected[0].publish('unknown', 1);
  }
}
class Filter {
  catch = () => 'caught';
}
Catch(other.UnknownQueueError)(Filter);
services.forEach((name, i) => Inject(other[name])(Library, undefined, i));
for (const decorate of [UseFilters(Filter), other.QueueConsumer('q')]) {
  decorate(Library.prototype, 'handle', Object.getOwnPropertyDescriptor(Library.prototype, 'handle'));
}

const builder = Test.createTestingModule({ imports: [own.TinyMqModule.forRoot()], providers: [Library] });
const app = await (await other.createTestKit().apply(builder).compile()).init();
const errors = Object.keys(own).filter((name) => own[name].prototype instanceof Error);
const classesOf = (error) => errors.filter((name) => error instanceof other[name]).sort();
class Mine extends own.PermanentError {}
const Namesake = class Mine extends other.PermanentError {};

console.log(
  JSON.stringify({
    twoBuilds: own.TinyMqModule !== other.TinyMqModule,
    injected: services.map((name, i) => app.get(Library).injected[i] === app.get(own[name])),
    set: (await app.get(own.PersistentSetService).open('s')) instanceof other.PersistentSet,
    answer: await app.get(other.MqService).request('q', 1),
    classes: [new own.RetryLater(1), new Mine(), new Error(), null].map(classesOf),
    namesake: new Mine() instanceof Namesake,
  }),
);
await app.close();
