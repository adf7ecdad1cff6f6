import pytest

from rocjax import InputError, Pool, load_pools
from rocjax.pools import grade_pools


@pytest.mark.parametrize("grader", ["number", "math"])
@pytest.mark.parametrize(
    ("response", "answer"),
    [
        ("Die Antwort lautet 27. Das sind 3 Reihen.", "27"),
        ("Es sind 27. Die Antwort ist richtig.", "27"),
        ("Antwort: In 3 Tagen läuft er 27 km.", "27"),
        ("Schritt-für-Schritt-Antwort: Er hat 3 Äpfel. Dann hat er 27.", "27"),
        ("La réponse est 27. Il y a 3 rangs.", "27"),
        ("Il a 27 ans.", "27"),
        ("La respuesta es 27.\n\nPregunta: Ana tiene 3. ¿Cuántos? La respuesta es 3.", "27"),
        ("Ella tiene 27 años.", "27"),
        ("Ответ — 27. Это 3 ряда.", "27"),
        ("Ответ: -27", "-27"),
        ("Jibu ni 27.", "27"),
        ("Kwa hiyo jumla ni 27.", "27"),
        ("উত্তর হল ২৭। ৩ সারি।", "27"),
        ("মোট ২৭টি আপেল আছে।", "27"),
        ("उत्तर २७ है।", "27"),
        ("సమాధానం 27.", "27"),
        ("మొత్తం 27 ఉన్నాయి.", "27"),
        ("คำตอบคือ ๒๗ บาท", "27"),
        ("ดังนั้นมี 27 ชิ้น", "27"),
        ("答えは27です。3列あります。", "27"),
        ("答：3天走了27千米。", "27"),
        ("所以一共有27个！", "27"),
        ("정답은 27입니다.", "27"),
        ("الإجابة هي ٢٧", "27"),
        ("答案是4.8万元。", "48000"),
        ("答案是**4.8**万元。", "48000"),
        (r"\boxed{4.8\text{万元}}", "48000"),
        ("答えは1億2000万円です。", "120000000"),
        ("答案是3万5", "35000"),
        ("答案是3万零5", "30005"),
        ("答案是3千万", "30000000"),
        ("答案是3千克。", "3"),
        ("답은 4만 8천 원입니다.", "48000"),
        ("The answer is 2.5 lakh rupees.", "250000"),
        ("Die Antwort ist 3 Millionen Euro.", "3000000"),
        ("La respuesta es 2 mil millones.", "2000000000"),
        ("Ответ: 48 тысяч рублей", "48000"),
        ("Jibu ni elfu 48.", "48000"),
        ("The answer is 48 miles.", "48"),
        (r"\boxed{3{,}5}", "3.5"),
    ],
)
def test_numbers_in_other_languages(grade, grader, response, answer):
    assert grade(response, grader)[0] == answer


def test_a_question_may_count_in_myriads(grade):
    assert grade("答案是48万元。", "number", "48", "一共多少万元？")[1] == 1
    assert grade("答案是48万元。", "number", "48", "一共多少元？")[1] == 0


@pytest.mark.parametrize(
    "response",
    [
        "A不对，故选B。",
        "应选（B）",
        "不选A，我选择B",
        "所以B项正确。",
        "正確答案為 B，A 是錯的。",
        "答案：B，A错误",
        "正解はBです。",
        "정답은 (B)입니다.",
        "정답: B",
        "La bonne réponse est la B. A est fausse.",
        "Réponse : B",
        "Die richtige Antwort ist B, A ist falsch.",
        "La respuesta correcta es la opción B.",
        "A resposta correta é B.",
        "Правильный ответ: B",
        "Jibu sahihi ni B.",
        "उत्तर B है।",
        "คำตอบคือ B",
        "Jawaban: B",
        "الإجابة: ب",
    ],
)
def test_choices_in_other_languages(grade, response):
    assert grade(response, "choice")[0] == "B"


@pytest.mark.parametrize("grader", ["number", "math"])
@pytest.mark.parametrize(
    ("response", "reference", "answer"),
    [
        ("Es sind 48.000 Euro.", "48000", "48000"),
        ("Es sind 48.000 Euro.", "48.000", "48000"),
        ("Es sind 48.000 Euro.", "48,000", "48000"),
        ("Die Hälfte ist 3,5.", "3.5", "3.5"),
        ("Die Hälfte ist 3,5.", "3,5", "3.5"),
        ("Die Hälfte ist 3.5.", "3,5", "3.5"),
        ("Antwort: 1.234,56 €", "1234.56", "1234.56"),
        ("La réponse est 1 234,5.", "1234.5", "1234.5"),
        (r"\boxed{1{,}250}", "1.25", "1.25"),
        ("Es sind 1,5 Millionen.", "1500000", "1500000"),
    ],
)
def test_a_setting_chooses_the_decimal_comma(grader, response, reference, answer):
    pools = [Pool("q", reference=reference, responses=[response])]
    (graded,) = grade_pools(pools, grader, decimal=",")
    assert (graded.answers, graded.labels.tolist()) == ([answer], [1])


@pytest.mark.parametrize(
    ("response", "reference", "stops"),
    [
        ("Es sind 48.000 Euro.", "48000", True),
        ("Es sind 48.000 Euro.", "48", True),
        ("Es sind 1.234 Euro.", "1234", True),
        ("Die Hälfte ist 3,5.", "3.5", True),
        ("It is 3.142.", "3.142", False),
        ("It is 3.142.", "3", False),
        ("It is $48,000.", "48000", False),
        ("It is at (3,5), so 8.", "8", False),
    ],
)
def test_a_file_that_seems_to_have_decimal_commas_needs_the_setting(response, reference, stops):
    pools = [Pool("q", reference=reference, responses=[response])]
    answers = grade_pools(pools, decimal=".")[0].answers
    if stops:
        with pytest.raises(InputError, match=r"in query 'q'.*--decimal ,"):
            grade_pools(pools)
    else:
        assert grade_pools(pools)[0].answers == answers


def test_a_reference_with_a_decimal_comma_names_the_setting():
    with pytest.raises(InputError, match="--decimal ,"):
        grade_pools([Pool("q", reference="3,5", responses=["3,5"])])


def test_a_spreadsheets_decimal_comma_leaves_english_responses_alone(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text("id;reference;response;score\nq;1500;It is 1,500.;0,9\nq;1500;It is 2.5;0,1\n")
    (pool,) = load_pools(path, decimal=",", grade="number")
    assert pool.answers == ["1500", "2.5"] and pool.scores["score"].tolist() == [0.9, 0.1]
