// The page's language. A text is written in English, and that is its key in hi.json.

export const language = document.documentElement.lang;

const PATIENCE_MS = 10_000;

/** @type {Record<string, string>} Without it, the scripts' messages stay in English. */
const dictionary =
  language === "hi"
    ? await new Promise((resolve) => {
        setTimeout(resolve, PATIENCE_MS, {});
        fetch("/assets/hi.json")
          .then((response) => response.json())
          .then(resolve, () => resolve({}));
      })
    : {};

/**
 * @param {string} english
 * @param {...(string | number)} values One for each `{}`.
 */
export function t(english, ...values) {
  const text = Object.hasOwn(dictionary, english) ? dictionary[english] : english;
  return text.replace(/\{\}/g, (place) => String(values.shift() ?? place));
}

/** @param {string} span Like "1 May 2027 to 1 May 2029". */
export function validity(span) {
  const dates = span.split(" to ").map((date) => date.replace(/[a-z]+/i, (month) => t(month)));
  return t("{} to {}", ...dates);
}

/** @param {string} time In RFC 3339. */
export function inIndia(time) {
  /** @type {Intl.DateTimeFormatOptions} */
  const style = { dateStyle: "long", timeStyle: "short", hour12: false, timeZone: "Asia/Kolkata" };
  return `${new Date(time).toLocaleString(`${language}-IN`, style)} IST`;
}
